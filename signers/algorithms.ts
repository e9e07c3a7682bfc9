// This file loads Ed25519 and ML-DSA-44 keys into node:crypto, and checks their signatures.

import { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from 'node:crypto';
import { sodiumVerifier } from './libsodium.ts';
import { mlDsaVerifier } from './platform/ml-dsa.ts';
import type { Verify } from './platform/types.ts';
import { SIGNATURE_BYTES, toSpki } from './public-keys.ts';
import type { Algorithm } from './signer.ts';
import { isWeakSignature } from './weak-points.ts';

export { fromSpki, PUBLIC_KEY_BYTES, SIGNATURE_BYTES, toSpki } from './public-keys.ts';
export type { Verify };

export const SEED_BYTES = 32;

/** The DER that precedes the seed in PKCS#8 (RFC 8410, and the seed form of RFC 9881). */
const PKCS8_PREFIX = {
  ed25519: Buffer.from('302e020100300506032b657004220420', 'hex'),
  'ml-dsa-44': Buffer.from('3034020100300b060960864801650304031104228020', 'hex'),
};

export function toPkcs8(algorithm: Algorithm, seed: Uint8Array): Buffer {
  return Buffer.concat([PKCS8_PREFIX[algorithm], seed]);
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

/** Prepares a public key once, for checking many signatures. */
export function verifierFor(algorithm: Algorithm, publicKey: Uint8Array): Verify {
  if (!isNative(algorithm)) return mlDsaVerifier(publicKey);
  const wellFormed = (signature: Uint8Array): boolean =>
    signature.length === SIGNATURE_BYTES[algorithm] &&
    !(algorithm === 'ed25519' && isWeakSignature(signature));
  const bySodium = algorithm === 'ed25519' && sodiumVerifier(publicKey);
  if (bySodium) return (message, signature) => wellFormed(signature) && bySodium(message, signature);
  const key = publicKeyObject(algorithm, publicKey);
  const offThread: Verify['offThread'] = (message, signature) =>
    new Promise((resolve) => {
      if (wellFormed(signature))
        verify(null, message, key, signature, (error, valid) => resolve(!error && valid));
      else resolve(false);
    });
  const here: Verify = (message, signature) => wellFormed(signature) && verify(null, message, key, signature);
  return Object.assign(here, { offThread });
}

function publicKeyObject(algorithm: Algorithm, publicKey: Uint8Array): KeyObject {
  if (algorithm === 'ml-dsa-44')
    return createPublicKey({ format: 'der', type: 'spki', key: toSpki(algorithm, publicKey) });
  const x = Buffer.from(publicKey).toString('base64url');
  return createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x } });
}
