// This file holds the sizes of Ed25519 and ML-DSA-44 public keys and signatures, and encodes the keys as a
// SubjectPublicKeyInfo. Unlike algorithms.ts, it also runs in a browser.

import { Buffer } from 'buffer';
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
