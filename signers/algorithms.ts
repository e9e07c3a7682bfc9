// What is public about each algorithm: its sizes, and how to check a signature.

import { createPublicKey, verify } from 'node:crypto';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import type { Algorithm } from './signer.ts';

export const PUBLIC_KEY_BYTES = { ed25519: 32, 'ml-dsa-44': 1312 } as const;
export const SIGNATURE_BYTES = { ed25519: 64, 'ml-dsa-44': 2420 } as const;

/** The DER that precedes the raw key in a SubjectPublicKeyInfo (RFC 8410, RFC 9881). */
const SPKI_PREFIX = {
  ed25519: Buffer.from('302a300506032b6570032100', 'hex'),
  'ml-dsa-44': Buffer.from('30820532300b06096086480165030403110382052100', 'hex'),
};

export function toSpki(algorithm: Algorithm, publicKey: Uint8Array): Buffer {
  return Buffer.concat([SPKI_PREFIX[algorithm], publicKey]);
}

/** The raw key, or undefined if `spki` is not a key of this algorithm. */
export function fromSpki(algorithm: Algorithm, spki: Uint8Array): Uint8Array | undefined {
  const publicKey = spki.subarray(-PUBLIC_KEY_BYTES[algorithm]);
  const whole = publicKey.length === PUBLIC_KEY_BYTES[algorithm];
  return whole && toSpki(algorithm, publicKey).equals(spki) ? publicKey : undefined;
}

export type Verify = (message: Uint8Array, signature: Uint8Array) => boolean;

/** Prepares a public key once, for checking many signatures. */
export function verifierFor(algorithm: Algorithm, publicKey: Uint8Array): Verify {
  const length = SIGNATURE_BYTES[algorithm];
  if (algorithm === 'ml-dsa-44') {
    return (message, signature) =>
      signature.length === length && ml_dsa44.verify(signature, message, publicKey);
  }
  const x = Buffer.from(publicKey).toString('base64url');
  const key = createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x } });
  return (message, signature) => signature.length === length && verify(null, message, key, signature);
}
