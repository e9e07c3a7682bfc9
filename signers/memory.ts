// These signers hold their private key in this process's memory.

import { createHash, randomBytes } from 'node:crypto';
import { signAsync } from '@noble/ed25519';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { SEED_BYTES } from './algorithms.ts';
import { publicKeyOf } from './key-file.ts';
import { type Algorithm, type Signer, SignerError } from './signer.ts';

type Sign = (message: Uint8Array) => Uint8Array | Promise<Uint8Array>;

/**
 * Makes a signer for tests. 32 bytes are used as the seed, a string is hashed into one, and the default is
 * random.
 */
export function memorySigner(
  algorithm: Algorithm,
  seed: Uint8Array | string = randomBytes(SEED_BYTES),
): Signer {
  const bytes = typeof seed === 'string' ? createHash('sha256').update(seed).digest() : Buffer.from(seed);
  if (bytes.length !== SEED_BYTES) {
    throw new SignerError('config', `a seed is ${SEED_BYTES} bytes or a string, not ${bytes.length} bytes`);
  }
  switch (algorithm) {
    case 'ed25519':
      // noble's synchronous calls need a global hook, which is the application's to set.
      return softwareSigner(algorithm, publicKeyOf({ algorithm, seed: bytes }), (message) =>
        signAsync(message, bytes),
      );
    case 'ml-dsa-44': {
      const { publicKey, secretKey } = ml_dsa44.keygen(bytes);
      return softwareSigner(algorithm, publicKey, (message) => ml_dsa44.sign(message, secretKey));
    }
    default:
      throw new SignerError('config', 'the algorithm must be "ed25519" or "ml-dsa-44"');
  }
}

/** Wraps a function that holds the key as a signer. Closing the signer drops the function. */
export function softwareSigner(algorithm: Algorithm, publicKey: Uint8Array, sign: Sign | undefined): Signer {
  return {
    algorithm,
    publicKey,
    async sign(message) {
      if (!sign) throw new SignerError('unavailable', 'the signer is closed');
      return sign(message);
    },
    close() {
      sign = undefined;
      return Promise.resolve();
    },
  };
}
