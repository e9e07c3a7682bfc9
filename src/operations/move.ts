// `state import --from sqlite|postgres` moves one of our own states into the store that a config names.

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { type Config, statePath } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { chooseAnchor, possiblePlaces, prepareAnchorFolder } from '../service/anchor.ts';
import { makeLedgerFolder, peekLedger } from '../service/ledger.ts';
import { defaultLedgerPaths, ledgerPlace, rememberedPlace } from '../service/ledger-place.ts';
import { ifStore, storedHeader, withState } from '../service/open.ts';
import { Anchor } from '../state/anchor.ts';
import { compareAnchor, viewOf } from '../state/anchor-compare.ts';
import { readRecords } from '../state/anchor-places.ts';
import { descendsFrom, judge } from '../state/anchor-record.ts';
import { incomplete, hasAllRows } from '../state/audit.ts';
import { checkKeys } from '../state/identity.ts';
import { checkRelated } from '../state/ledger.ts';
import type { Replica } from '../state/replica.ts';
import type { State, StateOptions } from '../state/state.ts';
import { upgrade } from '../state/upgrade.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { isPostgresUrl } from '../store/postgres/url.ts';
import type { Header, Identity } from '../store/store.ts';
import { eachBatch } from './copy.ts';
import { checkMove, copyIdentity, moveState } from './move-state.ts';

export interface Move extends Pick<StateOptions, 'onEvent'> {
  /** An absolute path, or a URL. */
  readonly source: string;
  /** The source's file anchor, if it is neither this config's nor beside the source. */
  readonly anchor: string | undefined;
  readonly dryRun: boolean;
}

/** Returns the number of trees moved. */
export async function moveIn(config: Config, keys: readonly OwnKey[], move: Move): Promise<number> {
  const old = await sourceConfig(config, move.source);
  const beside = move.anchor ?? (statePath(old) && join(dirname(move.source), 'anchor.db'));
  const places = distinct([
    ...(await possiblePlaces(config, keys)),
    ...(beside && existsSync(beside) ? [anchorFile(beside)] : []),
  ]);

  async function run(from: State): Promise<number> {
    const target = await storedHeader(config);
    const { identity } = (await from.read()).header;
    const reached = checkMove(identity, target);
    checkKeys(identity, keys);
    if (reached !== 'copied')
      await checkAnchors(from, target, places, keys, config.anchor.backend === 'none');
    const trees =
      reached === 'copied'
        ? (await from.use((store) => store.heads())).length
        : await preflight(from, config);
    if (!reached) await checkTargetLedger(config, copyIdentity(identity, target?.identity));
    if (move.dryRun) return trees;

    prepareAnchorFolder(config);
    makeLedgerFolder(ledgerPlace(config));
    const finish = async (to: State): Promise<number> => {
      const moved = await moveState(from, to.replicas.state);
      await upgrade(to, undefined);
      await handOverAnchors(config, to, places, keys);
      return moved;
    };
    return withState(config, finish, { create: true });
  }
  return withState(old, run, move);
}

/** The config now describes the target, so the source's ledger is looked for where the source remembers it. */
async function sourceConfig(config: Config, state: string): Promise<Config> {
  const old = { ...config, state };
  const identity = (await storedHeader(old))?.identity;
  const remembered = rememberedPlace(identity, statePath(old));
  const places = [remembered, ...defaultLedgerPaths(old), ledgerPlace(config)].filter(
    (place) => place !== undefined,
  );
  const found = places.find((place) => (isPostgresUrl(place) ? place === remembered : existsSync(place)));
  return { ...old, ledger: found ?? remembered ?? 'none' };
}

/** Finds anything that would stop the copy, before the source is halted. Returns the number of trees. */
async function preflight(from: State, config: Config): Promise<number> {
  // A source that an earlier try has marked is no longer checked when it is read.
  if (!(await hasAllRows(from.replicas.state))) throw incomplete(from.replicas.state);
  const count = (to?: Replica): Promise<number> => eachBatch(from, to, () => Promise.resolve());
  const intoTarget = await ifStore(config, async (to) => {
    if (await hasAllRows(to)) return count(to);
    throw misconfigured('the state of this config is damaged. Name a new one in "state"');
  });
  return intoTarget ?? count();
}

async function checkTargetLedger(config: Config, copy: Identity): Promise<void> {
  const place = ledgerPlace(config);
  const header = place === undefined ? undefined : await peekLedger(config, place);
  if (header) checkRelated(copy, header);
}

/** Checks the source against its anchor, because a move must not make a rolled-back state look current. */
async function checkAnchors(
  from: State,
  target: Header | undefined,
  places: readonly AnchorPlace[],
  keys: readonly OwnKey[],
  waived: boolean,
): Promise<void> {
  const { header, records, counts } = await compareAnchor(places, keys, viewOf(from));
  // `init` may have anchored the target, which has not signed.
  const binding = records.filter(
    (record) =>
      descendsFrom(header.identity, record) ||
      record.signed ||
      !target ||
      !descendsFrom(target.identity, record),
  );
  const verdict = judge(binding, header, counts);
  if (verdict === 'repair') from.replicas.doubt();
  if (verdict === 'agrees' || verdict === 'repair' || (verdict === 'lost' && waived)) return;
  throw new CosignerError(
    'held',
    verdict === 'lost'
      ? 'the anchor of that state was not found, so it may be an old copy. Name its file with --anchor'
      : 'that state does not agree with its anchor. Import the latest one, or recover it first',
  );
}

/** Makes the source's anchor name the copy too, so that no earlier copy of the source can sign. */
async function handOverAnchors(
  config: Config,
  to: State,
  known: readonly AnchorPlace[],
  keys: readonly OwnKey[],
): Promise<void> {
  const { identity } = (await to.read()).header;
  const used = (await readRecords(known, keys, identity)).map(({ place }) => place);
  const places = distinct([...used, ...((await chooseAnchor(config, keys))?.places ?? [])]);
  if (places.length > 0) await new Anchor(to, keys, { places, everySeconds: 0 }).update();
}

function distinct(places: readonly AnchorPlace[]): AnchorPlace[] {
  return [...new Map(places.map((place) => [place.name, place])).values()];
}
