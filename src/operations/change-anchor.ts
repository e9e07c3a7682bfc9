// `state anchor` moves the anchor, or writes a new one in place of one that is lost. `keys retire` gives up a token's.

import { existsSync, statSync } from 'node:fs';
import { type Config, pathIn } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import type { Vkey } from '../formats/vkey.ts';
import {
  anchorPath,
  chooseAnchor,
  distinct,
  possiblePlaces,
  prepareAnchorFolder,
} from '../service/anchor.ts';
import { withState } from '../service/open.ts';
import { type PlacedRecord, readRecords } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import { compare } from '../state/compare.ts';
import { checkRunning } from '../state/identity.ts';
import { randomId } from '../state/journal.ts';
import type { StateOptions } from '../state/replicas.ts';
import { retryOnConflict } from '../state/retry.ts';
import { concerning } from '../state/rollback.ts';
import type { State } from '../state/state.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { isDamage } from '../store/format.ts';
import { moveAside } from '../store/sqlite-file.ts';

type Places = readonly AnchorPlace[];

interface Options extends Pick<StateOptions, 'onEvent'> {
  /** The operator vouches that the old anchor is gone for good, and that the copies were not both restored. */
  readonly lost?: boolean | undefined;
  /** Makes the config name the new anchor. It runs once that holds the current position. */
  readonly save: () => void;
}

/** `next` is the config as it is to be. Gives the anchor's places, and the old ones that kept a record against our will. */
export async function changeAnchor(
  config: Config,
  next: Config,
  keys: readonly OwnKey[],
  { lost = false, onEvent, save }: Options,
): Promise<{ places: Places; stale: Places }> {
  if (lost) for (const each of [config, next]) await setAsideIfCorrupt(anchorPath(each));
  const named = lost ? [] : (await chooseAnchor(config, keys)).places;
  // After a loss, or if the config says "none", every record that can still be found must pass.
  const old =
    named.length > 0 ? named : distinct((await findRecords(config, keys)).map(({ place }) => place));
  const chosen = await chooseAnchor(next, keys);

  async function change(state: State): Promise<Places> {
    if (lost) await checkLedgerAgrees(state);
    checkRunning((await new Anchor(state, keys, { places: old, everySeconds: 0 }).check()).header.identity);
    if (chosen.backend === 'file') prepareAnchorFolder(next);
    await chosen.tryTokens();
    await handOver(state, keys, old, chosen.places, lost);
    save();
    return clear(state, keys, without(old, [...chosen.places, ...aliasesOf(next, config)]));
  }
  return { places: chosen.places, stale: await withState(config, change, { onEvent }) };
}

/** Our keys' records in every place that may hold one, whichever the config names. */
export async function findRecords(config: Config, keys: readonly OwnKey[]): Promise<PlacedRecord[]> {
  return (await readRecords(await possiblePlaces(config, keys), keys)).filter(({ isOurs }) => isOurs);
}

export async function setAsideIfCorrupt(path: string, onSetAside?: (aside: string) => void): Promise<void> {
  if (!existsSync(path) || (await anchorFile(path).list().catch(isDamage)) !== true) return;
  const aside = moveAside(path, 'damaged');
  onSetAside?.(aside);
}

export function without(places: Places, others: Places): Places {
  return places.filter(({ name }) => !others.some((other) => other.name === name));
}

/** The old config's names for the very file that the next one names, as through a link or a second mount. */
function aliasesOf(next: Config, old: Config): Places {
  const fileAt = (path: string): string | undefined => {
    const stat = statSync(path, { throwIfNoEntry: false });
    return stat && `${stat.dev} ${stat.ino}`;
  };
  const paths = next.anchor.backend === 'file' ? [anchorPath(old), pathIn(old, 'anchor.db')] : [];
  return paths.filter((path) => fileAt(path) === fileAt(anchorPath(next))).map(anchorFile);
}

/** With the anchor gone, only the ledger can show that the state has not gone back. */
async function checkLedgerAgrees(state: State): Promise<void> {
  const { state: own, ledger, winner } = await retryOnConflict(() => compare(state.replicas, {}, [], true));
  checkRunning(winner.header.identity);
  if (!ledger)
    throw new CosignerError(
      'held',
      'the state has no ledger to show that it is the latest. Run "cosigner state recover --accept"',
    );
  if (winner === own && ledger.header.hash === own.header.hash) return;
  throw misconfigured(
    'the state and the ledger do not agree, so one of them may have been rolled back. If you are sure that the other ' +
      'has not, let "cosigner logs" repair it, and run this again',
  );
}

/**
 * Gives up those of the `old` places that are not among the `next`. The next ones get the current position first. An
 * entry then stops each running process that writes to none of them, and that entry is anchored too.
 */
export async function handOver(
  state: State,
  keys: readonly Vkey[],
  old: Places,
  next: Places,
  lost = false,
): Promise<void> {
  // A place may be given up because it can no longer be written, so it only has to be read. It loses no record here.
  const givenUp = without(old, next).map((place) => ({
    name: place.name,
    list: () => place.list(),
    add: (record: string) => place.add(record).catch(() => undefined),
    remove: () => Promise.resolve(),
  }));
  const anchor = new Anchor(state, keys, { places: [...next, ...givenUp], everySeconds: 0 });
  await anchor.open({ join: lost || old.length === 0 }).finally(() => anchor.close());
  const places = next.map(({ name }) => name);
  await state.amend(
    'anchor',
    (identity) => ({ ...identity, anchored: places.length > 0, anchorMove: { id: randomId(), places } }),
    { places, lost: lost || undefined },
  );
  if (places.length > 0) await anchor.update();
}

/** A record that stays behind would pass a restored state, if a config led to it. Gives the places where one does. */
async function clear(state: State, keys: readonly Vkey[], places: Places): Promise<Places> {
  const { identity } = (await state.read()).header;
  const stale: AnchorPlace[] = [];
  for (const { place, text } of concerning(identity, await readRecords(places, keys)))
    await place.remove(text).catch(() => stale.push(place));
  return distinct(stale);
}
