// One log's files in the storage, laid out as c2sp.org/tlog-tiles says, below the hash of its origin.
//
// An empty file `next/N` says that all entries and tiles of the tree of size N are durable. It is written after them,
// and the highest one counts. As it lives with the files, a storage that is restored or lost says so by itself. Every
// other file has only one right content, so instances that share a storage need no lock.

import { dirname } from 'node:path/posix';
import { provenSubtree } from '../client/tiles.ts';
import { CosignerError } from '../errors.ts';
import { bundlePath, type Tile, TILE_WIDTH, tileIn, tilePath } from '../formats/tile.ts';
import type { Range, Tree } from '../merkle/tree.ts';
import { type Bundle, parseBundle, roundDown, tileFrom, WIDTH } from './bundle.ts';
import { type Storage, StorageFault, type StoredFile } from './storage.ts';
import { partialTiles, TileBuilder } from './tile-builder.ts';

/** The storage answers, but lacks something that it should have. */
export class Incomplete extends StorageFault {
  constructor(finding: string) {
    super("the mirror's copy of this log is not whole", finding);
  }
}

export class LogCopy {
  readonly #storage: Storage;
  readonly #folder: string;

  constructor(storage: Storage, originHash: string) {
    this.#storage = storage;
    this.#folder = originHash;
  }

  /** The index of the first entry that is not stored. */
  async next(): Promise<bigint> {
    return (await this.#marks()).reduce((most, size) => (size > most ? size : most), 0n);
  }

  /** Stores those of these proven bundles that go on from the next entry. Gives how many entries that added. */
  async append(bundles: readonly Bundle[]): Promise<bigint> {
    const before = await this.next();
    const builder = await TileBuilder.at(before, (tile) => this.readTile(tile));
    const files = bundles.flatMap((bundle) =>
      bundle.start <= builder.size && bundle.end > builder.size ? builder.add(bundle) : [],
    );
    if (files.length === 0) return 0n;
    const stored = new Set(partialTiles(before).map((tile) => tilePath(tile)));
    await this.put([...files, ...builder.edgeFiles().filter(([path]) => !stored.has(path))]);
    await this.mark(builder.size, (other) => other < builder.size);
    for (const tile of partialTiles(before))
      if (tileIn(builder.size, tile.level, tile.index).width === TILE_WIDTH) await this.clearPartial(tile);
    return builder.size - before;
  }

  /** Records that the tree of this size is stored, and removes the marks that are `outdated`. */
  async mark(size: bigint, outdated: (other: bigint) => boolean): Promise<void> {
    await this.put([[`next/${size}`, new Uint8Array()]]);
    await this.#storage.remove(`${this.#folder}/next`, (await this.#marks()).filter(outdated).map(String));
  }

  /** Removes every partial form of a tile that is now full. Readers then take the full one. */
  async clearPartial(tile: Tile): Promise<void> {
    const partial = { ...tile, width: 1 };
    for (const path of tile.level === 0n ? [tilePath(partial), bundlePath(partial)] : [tilePath(partial)]) {
      const folder = `${this.#folder}/${dirname(path)}`;
      const names = await this.#storage.list(folder);
      if (names.length > 0) await this.#storage.remove(folder, names);
    }
  }

  /** Writes the partial tiles of a size below `next`, which an upload may have passed without stopping there. */
  async writePartials(size: bigint, next: bigint): Promise<void> {
    const files: StoredFile[] = [];
    for (const tile of partialTiles(size)) {
      const wider = tileIn(next, tile.level, tile.index);
      if (wider.width === tile.width || wider.width === TILE_WIDTH) continue;
      files.push([tilePath(tile), (await this.readTile(wider)).subarray(0, 32 * tile.width)]);
      if (tile.level === 0n) files.push([bundlePath(tile), await this.entriesBefore(size, next)]);
    }
    if (files.length > 0) await this.put(files);
  }

  /** The stored entries from the last multiple of 256 up to `index`, which must not be above `next`. */
  async entriesBefore(index: bigint, next: bigint): Promise<Buffer> {
    const start = roundDown(index);
    if (start === index) return Buffer.alloc(0);
    const { bytes } = await this.readBundle(tileFrom(start, next));
    return parseBundle(bytes, start, Number(index - start)).bytes;
  }

  /** Throws unless the tree is stored, and the tiles at its right edge and its last entries lead to its root. */
  async checkHolds(tree: Tree): Promise<void> {
    const next = await this.next();
    if (next < tree.size) throw new Incomplete(`it has ${next} of ${tree.size} entries`);
    if (tree.size === 0n) return;
    const last = tree.size - 1n;
    await Promise.all([
      this.prove(tree, { start: last, end: tree.size }),
      this.readBundle(tileFrom(roundDown(last), tree.size)),
    ]);
  }

  async prove(tree: Tree, range: Range): Promise<readonly Uint8Array[]> {
    const claim = await provenSubtree(tree, range, (tile) => this.readTile(tile));
    if (!claim) throw new Incomplete(`its tiles do not lead to the root of size ${tree.size}`);
    return claim.proof;
  }

  async readTile(tile: Tile): Promise<Buffer> {
    const bytes = await this.#partialOrFull(tile, tilePath);
    if (bytes.length !== 32 * tile.width && bytes.length !== 32 * TILE_WIDTH) throw damaged(tilePath(tile));
    return bytes.subarray(0, 32 * tile.width);
  }

  /** Reads a bundle, and checks it against its tile. */
  async readBundle(tile: Tile): Promise<Bundle> {
    const [bytes, leaves] = await Promise.all([this.#partialOrFull(tile, bundlePath), this.readTile(tile)]);
    try {
      const bundle = parseBundle(bytes, tile.index * WIDTH, tile.width);
      const hasMore = tile.width === TILE_WIDTH && bundle.bytes.length < bytes.length;
      if (bundle.leaves.equals(leaves) && !hasMore) return bundle;
    } catch (error) {
      if (!(error instanceof CosignerError)) throw error;
    }
    throw damaged(`${bundlePath(tile)} or ${tilePath(tile)}`);
  }

  get(path: string): Promise<Buffer | undefined> {
    return this.#storage.get(`${this.#folder}/${path}`);
  }

  put(files: readonly StoredFile[]): Promise<void> {
    return this.#storage.put(files.map(([path, bytes]) => [`${this.#folder}/${path}`, bytes]));
  }

  /** Gives false if the storage can tell that the file is no longer `old`. */
  replace([path, bytes]: StoredFile, old: Buffer | undefined): Promise<boolean> {
    const file = [`${this.#folder}/${path}`, bytes] as const;
    return this.#storage.swap?.(file, old) ?? this.#storage.put([file]).then(() => true);
  }

  async #partialOrFull(tile: Tile, pathOf: (tile: Tile) => string): Promise<Buffer> {
    for (const width of new Set([tile.width, TILE_WIDTH])) {
      const bytes = await this.get(pathOf({ ...tile, width }));
      if (bytes) return bytes;
    }
    throw new Incomplete(`${pathOf(tile)} is missing`);
  }

  async #marks(): Promise<bigint[]> {
    const names = await this.#storage.list(`${this.#folder}/next`);
    return names.filter((name) => /^(?:0|[1-9]\d{0,18})$/.test(name)).map(BigInt);
  }
}

export function damaged(path: string): Incomplete {
  return new Incomplete(`${path} is damaged`);
}
