// A Certificate Transparency tree head signature inside a note (c2sp.org/static-ct-api).

import type { Checkpoint } from './checkpoint.ts';
import { uint64, view } from './encoding.ts';

const SHA256 = 4;
const ALGORITHMS: Record<number, 'rsa' | 'ec' | undefined> = { 1: 'rsa', 3: 'ec' };

export function treeHeadMessage(milliseconds: bigint, { size, root }: Checkpoint): Uint8Array {
  return Buffer.concat([Uint8Array.of(0, 1), uint64(milliseconds), uint64(size), root]);
}

/** TLS's `digitally-signed`: hash, algorithm, length, signature. Undefined if it is anything else. */
export function parseDigitallySigned(
  bytes: Uint8Array,
): { algorithm: 'rsa' | 'ec'; signature: Uint8Array } | undefined {
  if (bytes.length < 4 || bytes[0] !== SHA256 || view(bytes).readUInt16BE(2) !== bytes.length - 4)
    return undefined;
  const algorithm = ALGORITHMS[view(bytes).readUInt8(1)];
  return algorithm && { algorithm, signature: bytes.subarray(4) };
}
