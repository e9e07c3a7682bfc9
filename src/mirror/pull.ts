// Catches a mirror up by fetching entries from the log, or from another mirror. It goes on from what is stored.

import type { Tiles } from '../client/tiles.ts';
import type { Signed } from '../engine/cosigned.ts';
import type { Log } from '../engine/log.ts';
import { CosignerError } from '../errors.ts';
import { sameBytes } from '../formats/encoding.ts';
import type { Tile } from '../formats/tile.ts';
import type { Tree } from '../merkle/tree.ts';
import { reportProgress } from '../progress.ts';
import { type Bundle, eachBundle, parseBundle, WIDTH } from './bundle.ts';
import { LogCopy } from './log-copy.ts';
import type { Mirror } from './mirror.ts';

/** Signs the pending checkpoint of this size. Without `tiles`, its entries must be stored already. */
export async function pullAndSign(
  mirror: Mirror,
  log: Log,
  size: bigint,
  tiles: Tiles | undefined,
): Promise<Signed> {
  const { target } = await mirror.findTarget(log, size);
  const next = await new LogCopy(mirror.storage, log.hash).next();
  if (target && tiles && next < size) await mirror.store(log, next, fetchBundles(tiles, target, next));
  const result = target && (await mirror.finish(log, target));
  if (result && 'signatures' in result) return result;
  if (result?.kind === 'accepted')
    throw new CosignerError(
      'inconsistent',
      `the mirror has ${result.next} of ${size} entries. Give --tiles to fetch the rest`,
    );
  throw new CosignerError('conflict', `the mirror has gone on beyond size ${size} meanwhile`, {
    size: result?.size,
  });
}

async function* fetchBundles(tiles: Tiles, tree: Tree, from: bigint): AsyncGenerator<Bundle> {
  for await (const bundle of eachBundle(from, tree.size, (tile) => fetchBundle(tiles, tree, tile))) {
    yield bundle;
    reportProgress('Fetching entries', Number(bundle.end), Number(tree.size));
  }
}

async function fetchBundle(tiles: Tiles, tree: Tree, tile: Tile): Promise<Bundle> {
  const start = tile.index * WIDTH;
  const bundle = parseBundle(await tiles.bundle(tile), start, tile.width);
  if (sameBytes((await tiles.subtree(tree, bundle)).subtree.hash, bundle.hash)) return bundle;
  throw new CosignerError(
    'inconsistent',
    `the log's entries [${start}, ${bundle.end}) are not those of its checkpoint`,
  );
}
