// An entry bundle of c2sp.org/tlog-tiles: up to 256 entries, each after its length in two bytes.

import { malformed } from '../errors.ts';
import { type Tile, TILE_WIDTH } from '../formats/tile.ts';
import { leafHash, rootOf } from '../merkle/tree.ts';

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

/** Reads the first `count` entries, of which there must be at least one. Whatever follows them is left out. */
export function parseBundle(bytes: Buffer, start: bigint, count: number): Bundle {
  const hashes: Uint8Array[] = [];
  let at = 0;
  while (hashes.length < count) {
    const end = at + 2 <= bytes.length ? at + 2 + bytes.readUInt16BE(at) : Infinity;
    if (end > bytes.length) throw malformed(`the entry ${start + BigInt(hashes.length)} is cut short`);
    hashes.push(leafHash(bytes.subarray(at + 2, end)));
    at = end;
  }
  const end = start + BigInt(count);
  return { start, end, bytes: bytes.subarray(0, at), leaves: Buffer.concat(hashes), hash: rootOf(hashes) };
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
