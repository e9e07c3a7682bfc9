// An entry bundle of c2sp.org/tlog-tiles: up to 256 entries, each after its length in two bytes.

import { malformed } from '../errors.ts';
import { type Tile, TILE_WIDTH } from '../formats/tile.ts';
import { rootOf } from '../merkle/tree.ts';
import { sha256 } from '../sha256.ts';

export const WIDTH = BigInt(TILE_WIDTH);

export interface Bundle {
  /** The index of its first entry, which is a multiple of 256. */
  readonly start: bigint;
  readonly end: bigint;
  readonly bytes: Buffer;
  /** Its entries' hashes, as the tile of level 0 holds them. */
  readonly leaves: Buffer;
  /** The Merkle hash of the subtree from `start` to `end`. */
  readonly hash: Uint8Array;
}

/** The zero byte that a leaf's hash begins with, and room for any entry. `leafHash` would allocate this for each. */
const prefixed = new Uint8Array(1 + 0xffff);

/** Reads the first `count` entries, of which there must be at least one. Whatever follows them is left out. */
export function parseBundle(bytes: Buffer, start: bigint, count: number): Bundle {
  const { buffer, byteOffset } = bytes;
  const hashes: Uint8Array[] = [];
  const leaves = Buffer.allocUnsafe(32 * count);
  let at = 0;
  while (hashes.length < count) {
    const end = at + 2 <= bytes.length ? at + 2 + bytes.readUInt16BE(at) : Infinity;
    if (end > bytes.length) throw malformed(`the entry ${start + BigInt(hashes.length)} is cut short`);
    prefixed.set(new Uint8Array(buffer, byteOffset + at + 2, end - at - 2), 1);
    const hash = sha256(prefixed.subarray(0, end - at - 1));
    leaves.set(hash, 32 * hashes.length);
    hashes.push(hash);
    at = end;
  }
  const end = start + BigInt(count);
  return { start, end, bytes: bytes.subarray(0, at), leaves, hash: rootOf(hashes) };
}

/** The tile of level 0 that has the entries from `start`, a multiple of 256, up to `end` or to the next multiple. */
export function tileFrom(start: bigint, end: bigint): Tile {
  return { level: 0n, index: start / WIDTH, width: Number(end - start < WIDTH ? end - start : WIDTH) };
}

export function roundDown(index: bigint): bigint {
  return index - (index % WIDTH);
}

const AT_ONCE = 8;

/** Gives the bundles of a tree of `size` in order, from the one that has the entry `from`. It reads a few at a time. */
export async function* eachBundle(
  from: bigint,
  size: bigint,
  read: (tile: Tile) => Promise<Bundle>,
): AsyncGenerator<Bundle> {
  for (let start = roundDown(from); start < size;) {
    const reads: Promise<Bundle>[] = [];
    for (; start < size && reads.length < AT_ONCE; start += WIDTH) reads.push(read(tileFrom(start, size)));
    for (const result of await Promise.allSettled(reads)) {
      if (result.status === 'rejected') throw result.reason;
      yield result.value;
    }
  }
}
