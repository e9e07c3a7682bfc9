// This file finds the Ed25519 points of small order, and those that are not canonically encoded. Node 20 accepts
// them in a key or a signature where Node 24 does not, so we refuse them ourselves on every platform.

import { Buffer } from 'buffer';
import { Point } from '@noble/ed25519';

const FIELD_PRIME = Point.CURVE().p;

/** A point of order 8. Its multiples are all eight points of small order. */
const GENERATOR = Point.fromHex('c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a');

/** A point has the same order as its negative, so the y coordinate alone tells whether that order is small. */
const SMALL_ORDER_Y = new Set([1n, 2n, 3n, 4n, 8n].map((times) => GENERATOR.multiply(times, false).y));

/**
 * A key is y in little-endian order, with the sign of x in the top bit (RFC 8032, section 5.1.2). Finding x takes
 * a square root, which is too slow for a long list of logs. So bytes that are no point at all pass here, and no
 * signature verifies for them.
 */
export function weaknessOf(publicKey: Uint8Array): string | undefined {
  if (publicKey.length !== 32) return `has ${publicKey.length} bytes, not 32`;
  const y = BigInt.asUintN(255, BigInt(`0x${Buffer.from(publicKey).reverse().toString('hex')}`));
  if (SMALL_ORDER_Y.has(y % FIELD_PRIME)) return 'has small order, so anyone can sign for it';
  return y >= FIELD_PRIME ? 'is not canonically encoded' : undefined;
}

/** Whether the signature's first half, the point R, is weak. No signer that follows RFC 8032 makes such a one. */
export function isWeakSignature(signature: Uint8Array): boolean {
  return weaknessOf(signature.subarray(0, 32)) !== undefined;
}
