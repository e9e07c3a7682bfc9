// This file wraps a signer that the embedding program supplies, since it may hang or return a wrong
// signature.

import { PUBLIC_KEY_BYTES, verifierFor } from './algorithms.ts';
import { type Signer, SignerError, SignerTimeout } from './signer.ts';

const DEADLINE_MS = 10_000;

/** Holds somebody else's signer to a deadline, and checks each signature that it returns. */
export function guardedSigner(signer: Signer): Signer {
  const { algorithm } = signer;
  const publicKey = Uint8Array.from(signer.publicKey);
  if (publicKey.length !== PUBLIC_KEY_BYTES[algorithm]) {
    throw new SignerError(
      'config',
      'a signer needs "ed25519" and a raw 32-byte public key, or "ml-dsa-44" and 1,312 bytes',
    );
  }
  const verify = verifierFor(algorithm, publicKey);
  return {
    algorithm,
    publicKey,
    async sign(message) {
      let timer: NodeJS.Timeout | undefined;
      const late = new Promise<never>((_, reject) => {
        const fail = (): void =>
          reject(new SignerTimeout('unavailable', `no signature came within ${DEADLINE_MS} ms`));
        timer = setTimeout(fail, DEADLINE_MS);
      });
      try {
        const signature = Uint8Array.from(await Promise.race([signer.sign(Uint8Array.from(message)), late]));
        if (!verify(message, signature))
          throw new SignerError('unavailable', 'its signature does not verify');
        return signature;
      } finally {
        clearTimeout(timer);
      }
    },
    close: () => signer.close(),
  };
}
