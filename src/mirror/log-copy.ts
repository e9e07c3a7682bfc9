// One log's files in the storage, laid out as c2sp.org/tlog-tiles says, below the hash of its origin.
//
// An empty file `next/N` says that all entries and tiles of the tree of size N are durable. It is written after them,
// and the highest one counts. As it lives with the files, a storage that is restored or lost says so by itself. Every
// other file has only one right content, so instances that share a storage need no lock.
//
// When the full check finds damage, it begins a new round of marks, `next/N.ROUND`, and only the latest round counts.
// An upload that was under way still marks in the old round, and so cannot hide the damage.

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

export interface Mark {
  readonly size: bigint;
  readonly round: number;
}

const nameOf = ({ size, round }: Mark): string => (round === 0 ? `${size}` : `${size}.${round}`);
const isBefore = (a: Mark, b: Mark): boolean => (a.round === b.round ? a.size < b.size : a.round < b.round);
const latestOf = (marks: readonly Mark[]): Mark =>
  marks.reduce((latest, mark) => (isBefore(latest, mark) ? mark : latest), { size: 0n, round: 0 });

export class LogCopy {
  readonly #storage: Storage;
  readonly #folder: string;

  constructor(storage: Storage, originHash: string) {
    this.#storage = storage;
    this.#folder = originHash;
  }

  /** The index of the first entry that is not stored. */
  async next(): Promise<bigint> {
    return (await this.latestMark()).size;
  }

  async latestMark(): Promise<Mark> {
    return latestOf(await this.#marks());
  }

  /** Stores those of these proven bundles that go on from the next entry. Gives how many entries that added. */
  async append(bundles: readonly Bundle[]): Promise<bigint> {
    const basis = await this.latestMark();
    const before = basis.size;
    const [builder] = await Promise.all([
      TileBuilder.at(before, (tile) => this.readTile(tile)),
      this.#checkExtends(bundles, before),
    ]);
    const files = bundles.flatMap((bundle) =>
      bundle.start <= builder.size && bundle.end > builder.size ? builder.add(bundle) : [],
    );
    if (files.length === 0) return 0n;
    const stored = new Set(partialTiles(before).map((tile) => tilePath(tile)));
    await this.put([...files, ...builder.edgeFiles().filter(([path]) => !stored.has(path))]);
    if (!(await this.advance(basis, builder.size))) return 0n;
    await this.clearPartials(before, builder.size);
    return builder.size - before;
  }

  /** Records that the tree of this size is stored, unless the storage has gone back since `basis` was read. */
  async advance(basis: Mark, size: bigint): Promise<boolean> {
    const marks = await this.#marks();
    const latest = latestOf(marks);
    if (latest.round !== basis.round || latest.size < basis.size) return false;
    await this.#mark({ size, round: basis.round }, marks);
    return true;
  }

  /** Records that the entries from `size` on must be stored again. */
  async goBack(size: bigint): Promise<void> {
    const marks = await this.#marks();
    await this.#mark({ size, round: latestOf(marks).round + 1 }, marks);
  }

  /** Removes every partial form of the tiles that were partial at `size` and are full at `next`. Readers take the full one. */
  async clearPartials(size: bigint, next: bigint): Promise<void> {
    for (const tile of partialTiles(size)) {
      if (tileIn(next, tile.level, tile.index).width < TILE_WIDTH) continue;
      for (const path of tile.level === 0n ? [tilePath(tile), bundlePath(tile)] : [tilePath(tile)]) {
        const folder = `${this.#folder}/${dirname(path)}`;
        const names = await this.#storage.list(folder);
        if (names.length > 0) await this.#storage.remove(folder, names);
      }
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
    // Anyone can replay the upload that leads here, so what is there already is not written again.
    const found = await Promise.all(files.map(([path]) => this.get(path)));
    const lacking = files.filter(([, bytes], index) => !found[index]?.equals(bytes));
    if (lacking.length > 0) await this.put(lacking);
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

  /** A state that has lost its pending checkpoint may take a fork, whose entries must not replace the stored ones. */
  async #checkExtends(bundles: readonly Bundle[], next: bigint): Promise<void> {
    const first = bundles.find(({ start, end }) => start < next && end > next);
    if (!first) return;
    const tile = tileFrom(first.start, next);
    if (!(await this.readTile(tile)).equals(first.leaves.subarray(0, 32 * tile.width)))
      throw new Incomplete(`${tilePath(tile)} is damaged, or is of another tree than the pending one`);
  }

  async #mark(mark: Mark, others: readonly Mark[]): Promise<void> {
    await this.put([[`next/${nameOf(mark)}`, new Uint8Array()]]);
    const outdated = others.filter((other) => isBefore(other, mark));
    await this.#storage.remove(`${this.#folder}/next`, outdated.map(nameOf));
  }

  async #marks(): Promise<Mark[]> {
    return (await this.#storage.list(`${this.#folder}/next`)).flatMap((name) => {
      const [, size, round = 0] = /^(0|[1-9]\d{0,18})(?:\.([1-9]\d{0,14}))?$/.exec(name) ?? [];
      return size === undefined ? [] : { size: BigInt(size), round: Number(round) };
    });
  }
}

export function damaged(path: string): Incomplete {
  return new Incomplete(`${path} is damaged`);
}
