// This file builds proofs from a log's tiles, and checks them against the tree's root.

import { CosignerError } from '../errors.ts';
import type { SubtreeClaim } from '../formats/sign-subtree.ts';
import { signedText } from '../formats/text.ts';
import { type Layout, type Tile, TILE_HEIGHT, TILE_WIDTH, tileIn, tilePath } from '../formats/tile.ts';
import { checkSubtree, type NodeAt, subtreeHash, subtreeProof } from '../merkle/build.ts';
import { EMPTY_TREE, nodeHash, type Range, type Tree } from '../merkle/tree.ts';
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
}

/** `location` is a folder, or the log's http or https prefix. */
export function openTiles(location: string): Tiles {
  const find = openLogFiles(location);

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

  async function subtree(tree: Tree, range: Range, wantedUntil?: AbortSignal): Promise<SubtreeClaim> {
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
      await withDeadline(
        (deadline) =>
          Promise.all(
            [...wanted].map(async ([path, tile]) => [path, await readTile(tile, deadline)] as const),
          ),
        wantedUntil,
      ),
    );
    const claim = build((level, index) =>
      nodeIn(tiles.get(tilePath(tileOf(level, index))) as Buffer, level % TILE_HEIGHT, index),
    );
    if (verifySubtree(claim.subtree, tree, claim.proof)) return claim;
    throw new CosignerError('inconsistent', `the tiles in ${location} do not lead to the checkpoint's root`);
  }

  return {
    subtree: (tree, range) => subtree(tree, range),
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

/** The node `height` levels above the hashes that a tile stores. `index` counts across the whole tree. */
function nodeIn(tile: Buffer, height: bigint, index: bigint): Uint8Array {
  const start = (index << height) % BigInt(TILE_WIDTH);
  const hashes = Array.from({ length: 1 << Number(height) }, (_, i) =>
    tile.subarray(32 * (Number(start) + i), 32 * (Number(start) + i + 1)),
  );
  return rootOf(hashes);
}

function rootOf(hashes: readonly Uint8Array[]): Uint8Array {
  const half = hashes.length / 2;
  return half < 1
    ? (hashes[0] as Uint8Array)
    : nodeHash(rootOf(hashes.slice(0, half)), rootOf(hashes.slice(half)));
}
