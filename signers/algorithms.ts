// This file holds the sizes and key encodings of Ed25519 and ML-DSA-44, and checks their signatures.

import { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from 'node:crypto';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import type { Algorithm } from './signer.ts';

export const SEED_BYTES = 32;
export const PUBLIC_KEY_BYTES = { ed25519: 32, 'ml-dsa-44': 1312 } as const;
export const SIGNATURE_BYTES = { ed25519: 64, 'ml-dsa-44': 2420 } as const;

/** The DER that precedes the raw key in a SubjectPublicKeyInfo (RFC 8410, RFC 9881). */
const SPKI_PREFIX = {
  ed25519: Buffer.from('302a300506032b6570032100', 'hex'),
  'ml-dsa-44': Buffer.from('30820532300b06096086480165030403110382052100', 'hex'),
};

/** The DER that precedes the seed in PKCS#8 (RFC 8410, and the seed form of RFC 9881). */
const PKCS8_PREFIX = {
  ed25519: Buffer.from('302e020100300506032b657004220420', 'hex'),
  'ml-dsa-44': Buffer.from('3034020100300b060960864801650304031104228020', 'hex'),
};

export function toPkcs8(algorithm: Algorithm, seed: Uint8Array): Buffer {
  return Buffer.concat([PKCS8_PREFIX[algorithm], seed]);
}

export function toSpki(algorithm: Algorithm, publicKey: Uint8Array): Buffer {
  return Buffer.concat([SPKI_PREFIX[algorithm], publicKey]);
}

/** The raw key, or undefined if `spki` is not a key of this algorithm. */
export function fromSpki(algorithm: Algorithm, spki: Uint8Array): Uint8Array | undefined {
  const publicKey = spki.subarray(-PUBLIC_KEY_BYTES[algorithm]);
  const whole = publicKey.length === PUBLIC_KEY_BYTES[algorithm];
  return whole && toSpki(algorithm, publicKey).equals(spki) ? publicKey : undefined;
}

/** Loads a seed into node:crypto. Call it only if `isNative(algorithm)` is true. */
export function privateKeyObject(algorithm: Algorithm, seed: Uint8Array): KeyObject {
  return createPrivateKey({ format: 'der', type: 'pkcs8', key: toPkcs8(algorithm, seed) });
}

let nativeMlDsa: boolean | undefined;

/** Whether node:crypto has the algorithm. That depends on the OpenSSL that Node was built with, so we try. */
export function isNative(algorithm: Algorithm): boolean {
  return algorithm === 'ed25519' || (nativeMlDsa ??= signsNatively(algorithm));
}

function signsNatively(algorithm: Algorithm): boolean {
  try {
    const key = privateKeyObject(algorithm, new Uint8Array(SEED_BYTES));
    const message = Buffer.from('probe');
    return verify(null, message, createPublicKey(key), sign(null, message, key));
  } catch {
    return false;
  }
}

export interface Verify {
  (message: Uint8Array, signature: Uint8Array): boolean;
  /** Does the same check in Node's thread pool. It exists only if Node has the algorithm. */
  readonly offThread?: (message: Uint8Array, signature: Uint8Array) => Promise<boolean>;
}

/** Prepares a public key once, for checking many signatures. */
export function verifierFor(algorithm: Algorithm, publicKey: Uint8Array): Verify {
  const length = SIGNATURE_BYTES[algorithm];
  if (!isNative(algorithm)) {
    return (message, signature) =>
      signature.length === length && ml_dsa44.verify(signature, message, publicKey);
  }
  const key = publicKeyObject(algorithm, publicKey);
  const offThread: Verify['offThread'] = (message, signature) =>
    new Promise((resolve) => {
      if (signature.length === length)
        verify(null, message, key, signature, (error, valid) => resolve(!error && valid));
      else resolve(false);
    });
  const here: Verify = (message, signature) =>
    signature.length === length && verify(null, message, key, signature);
  return Object.assign(here, { offThread });
}

function publicKeyObject(algorithm: Algorithm, publicKey: Uint8Array): KeyObject {
  if (algorithm === 'ml-dsa-44')
    return createPublicKey({ format: 'der', type: 'spki', key: toSpki(algorithm, publicKey) });
  const x = Buffer.from(publicKey).toString('base64url');
  return createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x } });
}
