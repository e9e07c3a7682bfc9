// Reads every entry and tile of a signed tree, and checks them against its root.

import { tilePath } from '../formats/tile.ts';
import { EMPTY_TREE, type Tree } from '../merkle/tree.ts';
import { reportProgress } from '../progress.ts';
import { type LogName, logNamed, pendingOf } from '../state/head.ts';
import { checkRunning } from '../state/identity.ts';
import { eachBundle } from './bundle.ts';
import { damaged, Incomplete, LogCopy } from './log-copy.ts';
import type { Mirror } from './mirror.ts';
import { partialTiles, TileBuilder } from './tile-builder.ts';

export interface Damage {
  readonly finding: string;
  /** The entries from here on must be stored again. */
  readonly from: bigint;
}

/** Checks one log's signed tree, drops unsigned entries that are damaged, and restores the file `checkpoint`. */
export async function checkLog(mirror: Mirror, origin: string): Promise<{ size: bigint; damage?: Damage }> {
  // A log that has left the config still has its storage.
  const log = (await mirror.engine.logs.get(origin)) ?? {
    ...logNamed(origin),
    keys: [],
    qpd: undefined,
    disabled: true,
    own: false,
  };
  await mirror.noticeStored(log);
  checkRunning((await mirror.engine.state.read()).header.identity);
  const copy = new LogCopy(mirror.storage, log.hash);
  const headOf = async (name: LogName): Promise<Tree> =>
    (await mirror.engine.state.read(name)).head ?? EMPTY_TREE;
  const signed = await headOf(log);
  const damage = await checkFully(copy, signed);
  if (damage) return { size: signed.size, damage };
  try {
    await checkUnsigned(copy, signed.size, await headOf(pendingOf(log)));
  } catch (error) {
    if (!(error instanceof Incomplete)) throw error;
    await copy.goBack((await headOf(log)).size);
  }
  if (signed.size > 0n) await mirror.publish(log);
  return { size: signed.size };
}

async function checkUnsigned(copy: LogCopy, from: bigint, pending: Tree): Promise<void> {
  const next = await copy.next();
  if (next <= from) return;
  const builder = await TileBuilder.at(from, (tile) => copy.readTile(tile));
  await checkFiles(copy, builder, next, () =>
    reportProgress('Checking unsigned entries', Number(builder.size), Number(next)),
  );
  if (next < pending.size || pending.size <= from) return;
  // An upload to a later checkpoint may have passed this one meanwhile.
  await copy.writePartials(pending.size, next);
  await copy.checkHolds(pending);
}

/**
 * Gives the first damage, if there is any, and moves the next entry back to it. The mirror then signs nothing for this
 * log until an upload or a pull has stored the rest again.
 */
async function checkFully(copy: LogCopy, tree: Tree): Promise<Damage | undefined> {
  const basis = await copy.latestMark();
  const empty = await TileBuilder.at(0n, (tile) => copy.readTile(tile));
  const builder = empty.copy();
  let sound = empty;
  try {
    await checkFiles(copy, builder, tree.size, () => {
      if (builder.size < tree.size) sound = builder.copy();
      reportProgress('Checking entries', Number(builder.size), Number(tree.size));
    });
    // The files agree with each other. If they still have another root, none of them can be trusted.
    sound = empty;
    if (tree.size > 0n) await copy.prove(tree, { start: tree.size - 1n, end: tree.size });
  } catch (error) {
    if (!(error instanceof Incomplete)) throw error;
    const from = sound.size;
    await copy.put(sound.edgeFiles());
    await copy.goBack(from);
    return { finding: String(error.cause), from };
  }
  if (basis.size < tree.size) await copy.advance(basis, tree.size);
  return undefined;
}

/** Grows the builder to `size` from the stored entries, and throws unless the stored tiles are the ones that it makes. */
async function checkFiles(
  copy: LogCopy,
  builder: TileBuilder,
  size: bigint,
  onBundle: () => void,
): Promise<void> {
  for await (const bundle of eachBundle(builder.size, size, (tile) => copy.readBundle(tile))) {
    const [, , ...above] = builder.add(bundle);
    for (const [path, bytes] of above) if (!(await copy.get(path))?.equals(bytes)) throw damaged(path);
    onBundle();
  }
  const edge = new Map(builder.edgeFiles());
  for (const tile of partialTiles(size)) {
    const expected = edge.get(tilePath(tile));
    if (expected && !(await copy.readTile(tile)).equals(expected)) throw damaged(tilePath(tile));
  }
}
