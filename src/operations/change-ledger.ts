// `state ledger` adds, replaces or removes the ledger of a state. After a failure at any step, running it again finishes.

import { type Config, placeIn } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { followLink } from '../files.ts';
import { chooseAnchor } from '../service/anchor.ts';
import { makeLedger, makeLedgerFolder } from '../service/ledger.ts';
import { describePlace } from '../service/ledger-place.ts';
import { storedTop, withState } from '../service/open.ts';
import { readRecords } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import { isLedgerOf, isLiveLedger } from '../state/compare.ts';
import { appendTo } from '../state/copy.ts';
import {
  checkName,
  checkRunning,
  descendsFrom,
  knowsLedgerOf,
  ledgerOf,
  needsLedger,
  withLedger,
} from '../state/identity.ts';
import { holds, positionOf, type Step } from '../state/journal.ts';
import { type AnchorSettings, fixedLedger, type StateOptions } from '../state/options.ts';
import { repairState } from '../state/reconcile.ts';
import { haltedError, refusalFor } from '../state/refusals.ts';
import { Replica } from '../state/replica.ts';
import { retryOnConflict } from '../state/retry.ts';
import { judge, rollbackOf } from '../state/rollback.ts';
import { checkFillable, checkState, fillLedger, giveLedger, placeOf } from '../state/start.ts';
import type { State } from '../state/state.ts';
import { isDamage } from '../store/format.ts';
import { isPostgresUrl } from '../store/postgres/url.ts';
import { moveAside } from '../store/sqlite-file.ts';
import type { Header, Identity, JournalStore, LedgerName, Rows } from '../store/store.ts';
import { type Candidate, samePlace, withLedgers } from './ledgers.ts';

export type NextLedger = ({ store: JournalStore } & LedgerName) | 'none';

interface Options extends Pick<StateOptions, 'onEvent'> {
  /** The operator vouches that the old ledger is gone for good, and that the state is the latest. */
  readonly lost?: boolean | undefined;
}

/** `ledger` is written as in a config. */
export async function changeLedger(
  config: Config,
  keys: readonly OwnKey[],
  ledger: string,
  options: Options = {},
): Promise<void> {
  const { lost = false, onEvent } = options;
  const settings = await chooseAnchor(config, keys);
  const place = ledger === 'none' ? undefined : placeIn(config, ledger);
  const top = await storedTop(config);
  const identity = (top.header ?? top.old)?.identity;

  await withLedgers(config, identity, place, async (candidates) => {
    const current = currentOf(top, candidates, place);
    if (lost) checkIsLost(top, candidates, current);
    let next: NextLedger | undefined;
    const openNext = async (): Promise<NextLedger> => {
      const { error } = candidates.find((candidate) => samePlace(candidate.place, place)) ?? {};
      if (lost && place !== undefined && !isPostgresUrl(place) && isDamage(error))
        moveAside(followLink(place), 'damaged');
      makeLedgerFolder(place);
      return (next = place === undefined ? 'none' : await makeLedger(config, place));
    };
    const upgrade: StateOptions['upgrade'] = async (replicas) =>
      (await import('../upgrade/upgrade.ts')).upgrade(replicas, { withoutLedger: lost });
    const change = async (state: State): Promise<void> => {
      const anchor = new Anchor(state, keys, settings);
      if (lost) return replaceLostLedger(state, keys, settings, openNext);
      const retired = !current && top.header && retiredOf(top.header.identity, candidates, place);
      if (retired)
        return finishSwitch(
          state.replicas.state,
          retired,
          await checkRetired(retired, keys, settings).then(openNext),
        );
      const [configured] = candidates;
      if (!current && configured?.error && identity && ledgerOf(identity)) throw configured.error;
      checkRunning((await anchor.check()).header.identity);
      if (!current || !samePlace(current.place, place)) await switchLedger(state, await openNext());
    };
    // Without a ledger that counts, the config's is given, so that the refusal says what is wrong with it.
    const given = lost ? undefined : (current ?? candidates.find(({ replica }) => replica))?.replica?.store;
    await withState(config, change, { ledger: fixedLedger(given), upgrade, onEvent }).finally(() =>
      typeof next === 'object' ? next.store.close() : undefined,
    );
  });
  const check = async (state: State): Promise<void> => {
    const anchor = new Anchor(state, keys, settings);
    await checkState({ state, anchor }).finally(() => anchor.close());
  };
  // The state follows its new ledger here, which is no rollback to report.
  await withState({ ...config, ledger }, check, {
    onEvent: (event) => event.kind !== 'repair' && onEvent?.(event),
  });
}

/** The ledger that counts now. The config may already name the next one, or still name the previous one. */
function currentOf(
  { header, old }: Pick<Rows, 'header' | 'old'>,
  candidates: readonly Candidate[],
  next?: string,
): Candidate | undefined {
  const named = old && (ledgerOf(old.identity) as { id?: string } | undefined);
  const counts = ({ header: other, old: otherOld }: Candidate): boolean =>
    header
      ? other
        ? isLedgerOf(header.identity, other)
        : otherOld?.ledgerId === header.identity.ledgerIds.at(-1)
      : old !== undefined &&
        (other
          ? isLiveLedger(other) && descendsFrom(other.identity, old.identity.id)
          : named !== undefined && otherOld?.ledgerId === named.id);
  const age = (candidate: Candidate): number => candidate.header?.identity.ledgerIds.length ?? 0;
  const [latest, twin] = candidates.filter(counts).sort((a, b) => age(b) - age(a));
  // A process that still used the original would never learn that a copy of it had taken over.
  if (latest && twin && age(twin) === age(latest) && samePlace(twin.place, next)) {
    throw misconfigured(
      `${describePlace(twin.place)} is a copy of the ledger. Name a place that is empty, and this command fills it. ` +
        'If it is the ledger itself under another name, change "ledger" in the config instead',
    );
  }
  return latest;
}

/** The ledger that an interrupted change to this same place has retired, while the state has not followed yet. */
function retiredOf(
  state: Identity,
  candidates: readonly Candidate[],
  next: string | undefined,
): Replica | undefined {
  return candidates.find(({ header }) => {
    if (
      header?.label?.kind !== 'ledger' ||
      header.label.id !== state.ledgerIds.at(-1) ||
      header.identity.halt
    )
      return false;
    return next === undefined
      ? header.identity.ledger === 'none'
      : samePlace(ledgerOf(header.identity)?.place, next);
  })?.replica;
}

/** The state may be a restored one, whose ledger was retired long ago. The anchor then knows of later entries. */
async function checkRetired(
  replica: Replica,
  keys: readonly OwnKey[],
  { places }: AnchorSettings,
): Promise<void> {
  const records = await readRecords(places, keys);
  const rows = await replica.read({ entries: records.map(({ index }) => index) });
  const halt = rollbackOf({ ...rows, header: await replica.header() }, records, []);
  if (halt) throw haltedError(halt);
}

/** The entry that names the next ledger goes to the old one, which then takes no more. */
export async function switchLedger(state: State, next: NextLedger): Promise<void> {
  const { header } = await state.reconcile();
  const { state: own, ledger: old, clock } = state.replicas;
  if (!old || !needsLedger(header.identity)) return giveLedger(state, next);
  const { store, ...name } = next === 'none' ? { store: undefined } : next;
  if (store) await checkFillable(own, header, await new Replica('ledger', store).read());
  const ledger = store ? name : 'none';
  await retryOnConflict(async () => {
    const { header: confirmed } = await state.reconcile();
    checkRunning(confirmed.identity);
    const decide = (rows: Rows): Step[] =>
      rows.header &&
      isLiveLedger(rows.header) &&
      !rows.header.identity.halt &&
      holds(rows, positionOf(confirmed))
        ? [{ kind: 'ledger', detail: placeOf(ledger), identity: withLedger(rows.header.identity, ledger) }]
        : [];
    return appendTo(old, { entries: [confirmed.index], nowMs: clock(), decide });
  });
  await finishSwitch(own, old, next, clock());
}

/** Copies the retired ledger to the next one, which the state then follows by rule 3. For none, it copies it to the state. */
export async function finishSwitch(
  own: Replica,
  old: Replica,
  next: NextLedger,
  nowMs = Date.now(),
): Promise<void> {
  if (next !== 'none') return fillLedger(old, new Replica('ledger', next.store));
  await retryOnConflict(async () => {
    const [ledger, header] = [await old.header(), await own.header()];
    if (knowsLedgerOf(ledger.identity, header.identity)) return true;
    return repairState({ replica: old, header: ledger }, { replica: own, header }, nowMs);
  });
}

function checkIsLost(
  { header }: Pick<Rows, 'header'>,
  candidates: readonly Candidate[],
  current: Candidate | undefined,
): void {
  // An earlier run of this command may have got as far as filling the new one.
  if (current && !(header && ledgerOf(header.identity)?.unfilled)) {
    throw misconfigured(
      `the ledger at ${describePlace(current.place)} can be read, so it is not lost. Run this without --lost`,
    );
  }
  const later = candidates.find(
    ({ header: other }) => header && other && !current && knowsLedgerOf(header.identity, other.identity),
  );
  if (!later) return;
  throw new CosignerError(
    'held',
    `the old ledger at ${describePlace(later.place)} shows that this state is not the latest. Run "cosigner state recover --accept"`,
  );
}

/** The state is taken on the operator's word, but only if it passes an anchor. The entry goes to the state first. */
export async function replaceLostLedger(
  state: State,
  keys: readonly OwnKey[],
  { places, shared }: AnchorSettings,
  openNext: () => Promise<NextLedger>,
): Promise<void> {
  const { replicas } = state;
  const own = replicas.state;
  // Reading a state of an earlier format upgrades it, and then fails for want of its ledger.
  if ((await own.read()).old)
    await state
      .read()
      .catch(async (error: unknown) => (await own.read()).header ?? Promise.reject(error as Error));
  const records = await readRecords(places, keys);
  const rows = await own.read({ entries: records.map(({ index }) => index) });
  const { header } = rows;
  if (!header) throw own.empty();
  checkName(header.identity, state.name);
  checkRunning(header.identity);
  if (header.label ?? (await own.audit()).lacksTrees)
    throw header.label ? notLatest('it is a backup or a ledger') : own.damaged();
  if (!ledgerOf(header.identity))
    throw misconfigured('the state has no ledger that could be lost. Run this without --lost');
  const verdict = judge(records, { ...rows, header });
  if (verdict === 'lost' || !header.identity.anchored)
    throw notLatest('there is no anchor to show that it is the latest');
  if (verdict !== 'agrees') throw refusalFor(verdict, records, state.name, shared);

  const next = await openNext();
  if (next !== 'none' && !ledgerOf(header.identity)?.unfilled)
    await checkFillable(own, header, await new Replica('ledger', next.store).read());
  const { store, ...name } = next === 'none' ? { store: undefined } : next;
  const ledger = store ? { ...name, unfilled: true as const } : 'none';
  const decide = (now: Rows): Step[] => {
    const { identity } = now.header as Header;
    if (!holds(now, positionOf(header)) || identity.halt || !needsLedger(identity)) return [];
    return [
      { kind: 'ledger', detail: { ...placeOf(ledger), lost: true }, identity: withLedger(identity, ledger) },
    ];
  };
  await appendTo(own, { entries: [header.index], nowMs: replicas.clock(), decide });
  await giveLedger(state, next);
}

function notLatest(reason: string): CosignerError {
  return new CosignerError(
    'held',
    `the state cannot be taken on trust, because ${reason}. Run "cosigner state recover --accept"`,
  );
}
