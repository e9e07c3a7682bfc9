// This file computes SHA-256 for Merkle hashes, key IDs and fingerprints.

import { hash } from 'node:crypto';

/**
 * The digest is requested as a string and copied, because having Node allocate a Buffer costs more than the
 * hashing.
 */
export function sha256(bytes: Uint8Array): Uint8Array {
  const text = hash('sha256', bytes, 'binary');
  const digest = new Uint8Array(32);
  for (let index = 0; index < 32; index++) digest[index] = text.charCodeAt(index);
  return digest;
}
