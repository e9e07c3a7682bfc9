// This file builds proofs from a log's tiles, and checks them against the tree's root.

import { CosignerError } from '../errors.ts';
import type { SubtreeClaim } from '../formats/sign-subtree.ts';
import { signedText } from '../formats/text.ts';
import {
  bundlePath,
  type Layout,
  type Tile,
  TILE_HEIGHT,
  TILE_WIDTH,
  tileIn,
  tilePath,
  TLOG_TILES,
} from '../formats/tile.ts';
import { checkSubtree, type NodeAt, subtreeHash, subtreeProof } from '../merkle/build.ts';
import { EMPTY_TREE, type Range, rootOf, splitHashes, type Tree } from '../merkle/tree.ts';
import { verifySubtree } from '../merkle/verify.ts';
import { type Deadline, withDeadline } from './deadline.ts';
import { openLogFiles } from './log-files.ts';

/** A tiled log. Whatever it gives has been checked against the root of the `tree` passed in. */
export interface Tiles {
  /** The log's own latest checkpoint. Nothing in it has been verified. */
  checkpoint(): Promise<string>;
  /** The consistency proof from `oldSize` to `tree`. `signal` says that it is no longer wanted. */
  consistencyProof(tree: Tree, oldSize: bigint, signal?: AbortSignal): Promise<readonly Uint8Array[]>;
  /** A subtree with its hash, and its proof in `tree`. For one leaf, that is an inclusion proof. */
  subtree(tree: Tree, range: Range): Promise<SubtreeClaim>;
  /** The entry bundle of a tile of level 0, which may have more entries than that. Nothing in it has been verified. */
  bundle(tile: Tile): Promise<Buffer>;
}

/** 256 entries of 65,535 bytes, each with its length. */
const MAX_BUNDLE_BYTES = TILE_WIDTH * 65_537;
/** A mirror that fetches entries needs the same few tiles for each bundle. */
const CACHED_TILES = 32;

/** `location` is a folder, or the log's http or https prefix. */
export function openTiles(location: string): Tiles {
  const find = openLogFiles(location);
  const findBundle = openLogFiles(location, MAX_BUNDLE_BYTES, [TLOG_TILES]);
  const recent = new Map<string, Buffer>();

  async function readTile(tile: Tile, deadline: Deadline): Promise<Buffer> {
    // A log may drop a partial tile once the full one is there.
    const widths = [...new Set([tile.width, TILE_WIDTH])];
    const pathsIn = (layout: Layout): string[] => widths.map((width) => tilePath({ ...tile, width }, layout));
    const { path, bytes } = await find(pathsIn, deadline);
    const length = 32 * (path.includes('.p/') ? tile.width : TILE_WIDTH);
    if (bytes.length === length) return bytes;
    throw new CosignerError(
      'inconsistent',
      `${path} in ${location} has ${bytes.length} bytes, where it must have ${length}`,
    );
  }

  async function cachedTile(tile: Tile, deadline: Deadline): Promise<Buffer> {
    const bytes = recent.get(tilePath(tile)) ?? (await readTile(tile, deadline));
    if (recent.size >= CACHED_TILES) recent.clear();
    recent.set(tilePath(tile), bytes);
    return bytes;
  }

  async function subtree(tree: Tree, range: Range, wantedUntil?: AbortSignal): Promise<SubtreeClaim> {
    const read = (deadline: Deadline): Promise<SubtreeClaim | undefined> =>
      provenSubtree(tree, range, (tile) => cachedTile(tile, deadline));
    const claim = await withDeadline(read, wantedUntil);
    if (claim) return claim;
    recent.clear();
    throw new CosignerError('inconsistent', `the tiles in ${location} do not lead to the checkpoint's root`);
  }

  return {
    subtree: (tree, range) => subtree(tree, range),
    async bundle(tile) {
      const paths = [...new Set([tile.width, TILE_WIDTH])].map((width) => bundlePath({ ...tile, width }));
      return (await withDeadline((deadline) => findBundle(() => paths, deadline))).bytes;
    },
    async checkpoint() {
      const { bytes } = await withDeadline((deadline) =>
        find((layout) => [layout.checkpoint], deadline, 'a checkpoint'),
      );
      return signedText(bytes, "the log's checkpoint");
    },
    async consistencyProof(tree, oldSize, signal) {
      return oldSize === 0n || oldSize === tree.size
        ? []
        : (await subtree(tree, { start: 0n, end: oldSize }, signal)).proof;
    },
  };
}

/** Builds a subtree's hash and proof from tiles. Gives undefined if they do not lead to the tree's root. */
export async function provenSubtree(
  tree: Tree,
  range: Range,
  readTile: (tile: Tile) => Promise<Buffer>,
): Promise<SubtreeClaim | undefined> {
  const { start, end } = range;
  checkSubtree(range, tree.size);
  const build = (nodeAt: NodeAt): SubtreeClaim => ({
    subtree: { start, end, hash: subtreeHash(range, nodeAt) },
    proof: subtreeProof(range, tree.size, nodeAt),
  });
  const tileOf = (level: bigint, index: bigint): Tile =>
    tileIn(tree.size, level / TILE_HEIGHT, index >> (TILE_HEIGHT - (level % TILE_HEIGHT)));

  // A dry run finds the tiles, so that they can be fetched at once.
  const wanted = new Map<string, Tile>();
  build((level, index) => {
    wanted.set(tilePath(tileOf(level, index)), tileOf(level, index));
    return EMPTY_TREE.root;
  });
  const tiles = new Map(
    await Promise.all([...wanted].map(async ([path, tile]) => [path, await readTile(tile)] as const)),
  );
  const claim = build((level, index) =>
    nodeIn(tiles.get(tilePath(tileOf(level, index))) as Buffer, level % TILE_HEIGHT, index),
  );
  return verifySubtree(claim.subtree, tree, claim.proof) ? claim : undefined;
}

/** The node `height` levels above the hashes that a tile stores. `index` counts across the whole tree. */
function nodeIn(tile: Buffer, height: bigint, index: bigint): Uint8Array {
  const start = 32 * Number((index << height) % BigInt(TILE_WIDTH));
  return rootOf(splitHashes(tile.subarray(start, start + (32 << Number(height)))));
}
