// This file recognises the forms in which tokens give an Ed25519 key's curve (CKA_EC_PARAMS) and point
// (CKA_EC_POINT).

import { fromSpki, PUBLIC_KEY_BYTES } from '../public-keys.ts';

const printableString = (name: string): Buffer => Buffer.from([0x13, name.length, ...Buffer.from(name)]);

/** The standard forms. Some tokens generate a key only from the first, and some only from the second. */
export const CURVES = [Buffer.from('06032b6570', 'hex'), printableString('edwards25519')];

/** A vendor's name for the curve, and the OID 1.3.6.1.4.1.11591.15.1 from before RFC 8410. */
const OTHER_CURVES = [printableString('Ed25519'), Buffer.from('06092b06010401da470f01', 'hex')];

/** A token may give the point bare, in an OCTET STRING, or in a BIT STRING. */
const POINT_PREFIXES = ['', '0420', '032100'];

export function isEd25519(curve: Buffer): boolean {
  return [...CURVES, ...OTHER_CURVES].some((known) => known.equals(curve));
}

/** The raw key. Its place is found by length, since a bare key may happen to start like DER. */
export function decodePoint(point: Buffer): Uint8Array | undefined {
  const start = point.length - PUBLIC_KEY_BYTES.ed25519;
  if (start < 0) return undefined;
  const wrapped = POINT_PREFIXES.includes(point.toString('hex', 0, start));
  return wrapped ? point.subarray(start) : fromSpki('ed25519', point);
}
