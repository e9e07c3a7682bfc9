// This file is `#platform` in a browser: hashing and signature checks on noble, with the same answers as node.ts.
// WebCrypto cannot serve here, because it is asynchronous.

import { Buffer } from 'buffer';
import { etc, Point } from '@noble/ed25519';
import { sha512 } from '@noble/hashes/sha2.js';
import { SIGNATURE_BYTES } from '../public-keys.ts';
import type { Algorithm } from '../signer.ts';
import { isWeakSignature } from '../weak-points.ts';
import { mlDsaVerifier } from './ml-dsa.ts';
import type { ReadSpki, Verify } from './types.ts';

export { sha256 } from '@noble/hashes/sha2.js';

/** There is no ECDSA or RSA here. */
export const readSpki: ReadSpki | undefined = undefined;

export function verifierFor(algorithm: Algorithm, publicKey: Uint8Array): Verify {
  return algorithm === 'ed25519' ? ed25519Verifier(publicKey) : mlDsaVerifier(publicKey);
}

const GROUP_ORDER = Point.CURVE().n;

/**
 * Checks that R = [S]B - [k]A, without the cofactor (RFC 8032, section 5.1.7), as OpenSSL does. Noble's own
 * `verify` multiplies by the cofactor, so a key's holder could make a signature that passes it and fails on Node.
 */
function ed25519Verifier(publicKey: Uint8Array): Verify {
  let A: Point;
  try {
    A = Point.fromBytes(publicKey);
  } catch {
    return () => false;
  }
  return (message, signature) => {
    if (signature.length !== SIGNATURE_BYTES.ed25519 || isWeakSignature(signature)) return false;
    const R = signature.subarray(0, 32);
    const S = littleEndian(signature.subarray(32));
    if (S >= GROUP_ORDER) return false;
    const k = littleEndian(sha512(etc.concatBytes(R, publicKey, message))) % GROUP_ORDER;
    return Buffer.compare(R, Point.BASE.multiplyUnsafe(S).subtract(A.multiplyUnsafe(k)).toBytes()) === 0;
  };
}

function littleEndian(bytes: Uint8Array): bigint {
  return BigInt(`0x${Buffer.from(bytes).reverse().toString('hex')}`);
}
