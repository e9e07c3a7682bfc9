// This file builds proofs from the tiles of a c2sp.org/tlog-tiles log, in a folder or at a URL.

import { setMaxListeners } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { CosignerError, explain, misconfigured } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import type { SubtreeClaim } from '../formats/sign-subtree.ts';
import { MAX_INPUT_BYTES, signedText } from '../formats/text.ts';
import { type Tile, TILE_HEIGHT, TILE_WIDTH, tileIn, tilePath } from '../formats/tile.ts';
import { checkSubtree, type NodeAt, subtreeHash, subtreeProof } from '../merkle/build.ts';
import { EMPTY_TREE, nodeHash, type Range, type Tree } from '../merkle/tree.ts';
import { verifySubtree } from '../merkle/verify.ts';
import { below, describeAnswer, httpUrl, isUrl, send } from './http.ts';

/** A tiled log. Whatever it gives has been checked against the root of the `tree` passed in. */
export interface Tiles {
  /** The log's own latest checkpoint. Nothing in it has been verified. */
  checkpoint(): Promise<string>;
  /** The consistency proof from `oldSize` to `tree`. `signal` says that it is no longer wanted. */
  consistencyProof(tree: Tree, oldSize: bigint, signal?: AbortSignal): Promise<readonly Uint8Array[]>;
  /** A subtree with its hash, and its proof in `tree`. For one leaf, that is an inclusion proof. */
  subtree(tree: Tree, range: Range): Promise<SubtreeClaim>;
}

/** Reads one of the log's files, or returns undefined if the log does not have it. */
type Read = (path: string, signal: AbortSignal) => Promise<Buffer | undefined>;

/** All the reads of one call share this deadline. */
const DEADLINE_MS = 30_000;

/** `location` is a folder, or the log's http or https prefix. */
export function openTiles(location: string): Tiles {
  const read = isUrl(location) ? urlReader(httpUrl(location).href) : folderReader(location);
  const missing = (path: string): CosignerError =>
    new CosignerError('unavailable', `${location} does not have ${path}`);

  async function readTile(tile: Tile, signal: AbortSignal): Promise<Buffer> {
    // A log may drop a partial tile once the full one is there.
    for (const width of new Set([tile.width, TILE_WIDTH])) {
      const path = tilePath({ ...tile, width });
      const bytes = await read(path, signal);
      if (!bytes) continue;
      if (bytes.length === 32 * width) return bytes;
      throw new CosignerError(
        'inconsistent',
        `${path} in ${location} has ${bytes.length} bytes, where it must have ${32 * width}`,
      );
    }
    throw missing(tilePath(tile));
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
      await bounded(
        (signal) =>
          Promise.all([...wanted].map(async ([path, tile]) => [path, await readTile(tile, signal)] as const)),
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
      const bytes = await bounded((signal) => read('checkpoint', signal));
      if (!bytes) throw missing('a checkpoint');
      return signedText(bytes, "the log's checkpoint");
    },
    async consistencyProof(tree, oldSize, signal) {
      return oldSize === 0n || oldSize === tree.size
        ? []
        : (await subtree(tree, { start: 0n, end: oldSize }, signal)).proof;
    },
  };
}

/** Gives `reads` a deadline, and leaves none of them running after one has failed. */
async function bounded<T>(reads: (signal: AbortSignal) => Promise<T>, outer?: AbortSignal): Promise<T> {
  outer?.throwIfAborted();
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  const abort = (): void => stop.abort();
  const deadline = setTimeout(abort, DEADLINE_MS);
  outer?.addEventListener('abort', abort, { signal: stop.signal });
  try {
    return await reads(stop.signal);
  } finally {
    clearTimeout(deadline);
    abort();
  }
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

function folderReader(folder: string): Read {
  if (folder === '' || !existsSync(`${folder}/`))
    throw misconfigured(`there is no folder of tiles at ${folder}`);
  return (path) =>
    Promise.resolve(join(folder, path)).then((file) =>
      existsSync(file) ? readFileUpTo(file, MAX_INPUT_BYTES) : undefined,
    );
}

function urlReader(prefix: string): Read {
  return async (path, signal) => {
    const url = below(prefix, path);
    try {
      const answer = await send(url, { limit: MAX_INPUT_BYTES, signal });
      if (answer.status === 200) return answer.body;
      // Object stores answer 403 for a missing file.
      if ([403, 404, 410].includes(answer.status)) return undefined;
      throw new Error(describeAnswer(answer));
    } catch (error) {
      throw new CosignerError('unavailable', `cannot read ${url}: ${explain(error)}`);
    }
  };
}
