// This file handles a Certificate Transparency tree head signature inside a note (c2sp.org/static-ct-api).
// The log signs a version byte, a type byte, the time in milliseconds, the tree size and the root hash (RFC
// 6962, section 3.5).

import { Buffer } from 'buffer';
import type { Checkpoint } from './checkpoint.ts';
import { uint64, view } from './encoding.ts';

const SHA256 = 4;
const ALGORITHMS: Record<number, 'rsa' | 'ec' | undefined> = { 1: 'rsa', 3: 'ec' };

export function treeHeadMessage(milliseconds: bigint, { size, root }: Checkpoint): Uint8Array {
  return Buffer.concat([Uint8Array.of(0, 1), uint64(milliseconds), uint64(size), root]);
}

/**
 * Parses TLS's `digitally-signed` structure: hash, algorithm, length and signature. It returns undefined for
 * anything else.
 */
export function parseDigitallySigned(
  bytes: Uint8Array,
): { algorithm: 'rsa' | 'ec'; signature: Uint8Array } | undefined {
  if (bytes.length < 4 || bytes[0] !== SHA256 || view(bytes).readUInt16BE(2) !== bytes.length - 4)
    return undefined;
  const algorithm = ALGORITHMS[view(bytes).readUInt8(1)];
  return algorithm && { algorithm, signature: bytes.subarray(4) };
}
