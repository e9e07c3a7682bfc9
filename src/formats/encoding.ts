// This file encodes and strictly decodes decimal numbers, hex and base64 (RFC 4648). JavaScript's own
// decoders are too lenient: they accept `0x10` as a number and skip bad base64.

import { Buffer } from 'buffer';
import { malformed } from '../errors.ts';
import { quote } from './text.ts';

/** The largest size, index or timestamp. */
export const MAX_INT63 = 2n ** 63n - 1n;

export function parseDecimal(text: string, what: string): bigint {
  if (!/^(?:0|[1-9][0-9]*)$/.test(text)) {
    throw malformed(`${what} must be a decimal number without sign or leading zeros, not ${quote(text)}`);
  }
  const value = text.length <= 19 ? BigInt(text) : undefined;
  if (value === undefined || value > MAX_INT63) throw malformed(`${what} is above 2^63 - 1`);
  return value;
}

/** Decodes padded standard base64. Like Go, this tolerates non-zero trailing bits. */
export function parseBase64(text: string, what: string): Uint8Array {
  if (text.length % 4 !== 0 || !/^[A-Za-z0-9+/]*={0,2}$/.test(text)) {
    throw malformed(`${what} is not padded standard base64`);
  }
  return Buffer.from(text, 'base64');
}

/** Decodes 32 bytes. The base64 must be canonical, so that one hash has one spelling. */
export function parseHash(text: string, what: string): Uint8Array {
  // Searching for the first character outside the alphabet is several times as fast as matching the whole
  // string.
  const isBase64 = text.length === 44 && text.search(/[^A-Za-z0-9+/]/) === 43 && text.endsWith('=');
  if (!isBase64 || !'AEIMQUYcgkosw048'.includes(text.charAt(42))) {
    throw malformed(`${what} must be 32 bytes in canonical base64, not ${quote(text)}`);
  }
  return Buffer.from(text, 'base64');
}

export function parseHex(text: string, length: number, what: string): Uint8Array {
  if (text.length !== 2 * length || !/^[0-9a-fA-F]*$/.test(text)) {
    throw malformed(`${what} must be ${2 * length} hex digits`);
  }
  return Buffer.from(text, 'hex');
}

/** Returns a Buffer over the same memory, without copying it. */
export function view(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function base64(bytes: Uint8Array): string {
  return view(bytes).toString('base64');
}

export function hex(bytes: Uint8Array): string {
  return view(bytes).toString('hex');
}

export function uint64(value: bigint): Uint8Array {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeBigUInt64BE(value);
  return bytes;
}

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}
