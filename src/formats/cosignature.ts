// This file builds the messages that a cosigner signs (c2sp.org/tlog-cosignature).
//
// An Ed25519 key signs the lines `cosignature/v1` and `time SECONDS`, followed by the checkpoint's text. An
// ML-DSA key signs a binary message: the label `subtree/v1`, the key's name, the time, the origin, and a
// subtree's start, end and hash. In a signature line, the time comes before the signature as 8 big-endian
// bytes.

import { Buffer } from 'buffer';
import { malformed } from '../errors.ts';
import { MAX_INT63, uint64, view } from './encoding.ts';
import { quote } from './text.ts';

/** The limit of `subtree/v1` on a name or an origin. */
const MAX_NAME_BYTES = 255;
const SUBTREE_LABEL = Buffer.from('subtree/v1\n\0');

/** The leaves from `start` up to but not including `end`, and their Merkle hash. */
export interface Subtree {
  readonly start: bigint;
  readonly end: bigint;
  readonly hash: Uint8Array;
}

export interface Timestamped {
  readonly timestamp: bigint;
  readonly signature: Uint8Array;
}

export function cosignatureMessage(timestamp: bigint, text: string): Uint8Array {
  return Buffer.from(`cosignature/v1\ntime ${timestamp}\n${text}`);
}

export function fitsSubtreeMessage(name: string): boolean {
  return Buffer.byteLength(name) <= MAX_NAME_BYTES;
}

export function checkFitsSubtreeMessage(name: string): void {
  if (!fitsSubtreeMessage(name)) {
    throw malformed(
      `${quote(name)} is longer than the ${MAX_NAME_BYTES} bytes that ML-DSA cosignatures allow`,
    );
  }
}

export function subtreeMessage(
  name: string,
  timestamp: bigint,
  origin: string,
  subtree: Subtree,
): Uint8Array {
  const { start, end, hash } = subtree;
  return Buffer.concat([
    SUBTREE_LABEL,
    vector(name),
    uint64(timestamp),
    vector(origin),
    uint64(start),
    uint64(end),
    hash,
  ]);
}

function vector(text: string): Uint8Array {
  checkFitsSubtreeMessage(text);
  const bytes = Buffer.from(`\0${text}`);
  bytes[0] = bytes.length - 1;
  return bytes;
}

export function encodeTimestamped({ timestamp, signature }: Timestamped): Uint8Array {
  return Buffer.concat([uint64(timestamp), signature]);
}

/** Splits the timestamp from the signature, or returns undefined if the bytes hold no timestamp in range. */
export function parseTimestamped(bytes: Uint8Array): Timestamped | undefined {
  if (bytes.length < 8) return undefined;
  const timestamp = view(bytes).readBigUInt64BE();
  return timestamp > MAX_INT63 ? undefined : { timestamp, signature: bytes.subarray(8) };
}
