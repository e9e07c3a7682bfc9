// Computes the files of a tree as it grows by one bundle at a time.

import { bundlePath, type Tile, TILE_HEIGHT, TILE_WIDTH, tileIn, tilePath } from '../formats/tile.ts';
import { rootOf, splitHashes } from '../merkle/tree.ts';
import { type Bundle, tileFrom } from './bundle.ts';
import type { StoredFile } from './storage.ts';

/** The partial tiles at the right edge of a tree of this size, from level 0 up. */
export function partialTiles(size: bigint): Tile[] {
  const tiles: Tile[] = [];
  for (let level = 0n; size >> (level * TILE_HEIGHT) > 0n; level++)
    tiles.push(tileIn(size, level, size >> ((level + 1n) * TILE_HEIGHT)));
  return tiles.filter(({ width }) => width > 0);
}

export class TileBuilder {
  size: bigint;
  /** The hashes of the partial tile of each level above 0. */
  readonly #edge: Map<bigint, Uint8Array[]>;

  private constructor(size: bigint, edge: Map<bigint, Uint8Array[]>) {
    this.size = size;
    this.#edge = edge;
  }

  static async at(size: bigint, read: (tile: Tile) => Promise<Buffer>): Promise<TileBuilder> {
    const upper = partialTiles(size).filter(({ level }) => level > 0n);
    const edge = await Promise.all(
      upper.map(async (tile) => [tile.level, splitHashes(await read(tile))] as const),
    );
    return new TileBuilder(size, new Map(edge));
  }

  copy(): TileBuilder {
    return new TileBuilder(
      this.size,
      new Map([...this.#edge].map(([level, hashes]) => [level, [...hashes]])),
    );
  }

  /** Takes the bundle that has the entry at `size`. Gives its file, its tile, and the tiles above that it fills. */
  add(bundle: Bundle): StoredFile[] {
    const own = tileFrom(bundle.start, bundle.end);
    const files: StoredFile[] = [
      [bundlePath(own), bundle.bytes],
      [tilePath(own), bundle.leaves],
    ];
    this.size = bundle.end;
    if (own.width < TILE_WIDTH) return files;
    for (let level = 1n, hash = bundle.hash; ; level++) {
      const hashes = this.#edge.get(level) ?? [];
      this.#edge.set(level, hashes);
      if (hashes.push(hash) < TILE_WIDTH) return files;
      const index = (this.size >> ((level + 1n) * TILE_HEIGHT)) - 1n;
      files.push([tilePath({ level, index, width: TILE_WIDTH }), Buffer.concat(hashes)]);
      hash = rootOf(hashes.splice(0));
    }
  }

  /** The partial tiles above level 0. */
  edgeFiles(): StoredFile[] {
    return partialTiles(this.size)
      .filter(({ level }) => level > 0n)
      .map((tile) => [tilePath(tile), Buffer.concat(this.#edge.get(tile.level) ?? [])]);
  }
}
