// `state anchor` moves the anchor, or writes a new one in place of one that is lost. `keys retire` gives up a token's.

import { existsSync } from 'node:fs';
import type { Config } from '../config/load.ts';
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
import { readRecords, using } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import { compare } from '../state/compare.ts';
import { checkRunning } from '../state/identity.ts';
import { randomId } from '../state/journal.ts';
import type { StateOptions } from '../state/options.ts';
import { retryOnConflict } from '../state/retry.ts';
import { concerning } from '../state/rollback.ts';
import type { State } from '../state/state.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { isDamage } from '../store/format.ts';
import { moveAside } from '../store/sqlite-file.ts';

interface Options extends Pick<StateOptions, 'onEvent'> {
  /** The operator vouches that the old anchor is gone for good, and that the copies were not both restored. */
  readonly lost?: boolean | undefined;
  /** Makes the config name the new anchor. It runs once that holds the current position. */
  readonly save: () => void;
}

/** `next` is the config as it is to be. Gives the places that the anchor is in from now on. */
export async function changeAnchor(
  config: Config,
  next: Config,
  keys: readonly OwnKey[],
  options: Options,
): Promise<readonly AnchorPlace[]> {
  const { lost = false, onEvent, save } = options;
  if (lost) for (const each of [config, next]) await setAsideIfCorrupt(anchorPath(each));
  // After a loss, every record that can still be read must pass.
  const old = lost ? await possiblePlaces(config, keys) : (await chooseAnchor(config, keys)).places;
  const chosen = await chooseAnchor(next, keys);
  const change = async (state: State): Promise<void> => {
    const anchor = new Anchor(state, keys, { places: old, everySeconds: 0 });
    if (lost) await checkLedgerAgrees(state);
    else if (old.length === 0 && chosen.places.length > 0 && (await state.read()).header.identity.anchored) {
      // The config says "none", but no command has given the old anchor up. It may know of a restore.
      await new Anchor(state, keys, {
        places: [...(await possiblePlaces(config, keys)), ...(await possiblePlaces(next, keys))],
        everySeconds: 0,
      }).check();
    }
    checkRunning((await anchor.check(lost)).header.identity);
    if (chosen.backend === 'file') prepareAnchorFolder(next);
    await chosen.tryTokens();
    await handOver(state, keys, old, chosen.places, lost);
    save();
    await clear(
      state,
      keys,
      old.filter(({ name }) => !chosen.places.some((place) => place.name === name)),
    );
  };
  await withState(config, change, { onEvent });
  return chosen.places;
}

export async function setAsideIfCorrupt(path: string): Promise<string | undefined> {
  const isCorrupt = existsSync(path) && (await anchorFile(path).list().catch(isDamage)) === true;
  return isCorrupt ? moveAside(path, 'damaged') : undefined;
}

/** With the anchor gone, only the ledger can show that the state has not gone back. */
async function checkLedgerAgrees(state: State): Promise<void> {
  const { state: own, ledger, winner } = await retryOnConflict(() => compare(state.replicas, {}, [], true));
  if (!ledger)
    throw new CosignerError(
      'held',
      'the state has no ledger to show that it is the latest. Run "cosigner state recover --accept"',
    );
  if (winner === own && ledger.header.index >= (own.header.confirmed?.index ?? 0)) return;
  throw misconfigured(
    'the state and the ledger do not agree, so one of them has been rolled back. If you are sure that the other has ' +
      'not, let "cosigner logs" repair it, and run this again',
  );
}

/**
 * Gives up those of the `old` places that are not among the `next`. The next ones get the current position first. An
 * entry then stops each running process that writes to none of them, and that entry is anchored too.
 */
export async function handOver(
  state: State,
  keys: readonly Vkey[],
  old: readonly AnchorPlace[],
  next: readonly AnchorPlace[],
  lost = false,
): Promise<void> {
  const anchor = new Anchor(state, keys, { places: distinct([...next, ...old]), everySeconds: 0 });
  const places = next.map(({ name }) => name);
  await anchor.open({ join: lost || old.length === 0 }).finally(() => anchor.close());
  await state.amend(
    'anchor',
    (identity) => ({ ...identity, anchored: places.length > 0, anchorMove: { id: randomId(), places } }),
    { places, lost: lost || undefined },
  );
  if (places.length > 0) await anchor.update();
}

/** A record that stayed behind would pass a restored state, if a restored config led to it. */
async function clear(state: State, keys: readonly Vkey[], places: readonly AnchorPlace[]): Promise<void> {
  const { identity } = (await state.read()).header;
  for (const { place, text } of concerning(identity, await readRecords(places, keys)))
    await using(place, 'write', () => place.remove(text));
}
