// `state ledger` adds, replaces or removes the ledger of a state. After a failure at any step, running it again finishes.

import type { Config } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { chooseAnchor } from '../service/anchor.ts';
import { makeLedger, makeLedgerFolder, nameLedger } from '../service/ledger.ts';
import { describePlace } from '../service/ledger-place.ts';
import { withState } from '../service/open.ts';
import { readRecords } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import { isLedgerOf } from '../state/compare.ts';
import {
  checkName,
  checkRunning,
  knowsLedgerOf,
  ledgerOf,
  needsLedger,
  withLedger,
} from '../state/identity.ts';
import type { Step } from '../state/journal.ts';
import { type AnchorSettings, fixedLedger } from '../state/options.ts';
import type { StateOptions } from '../state/replicas.ts';
import { repairState } from '../state/reconcile.ts';
import { refusalFor } from '../state/refusals.ts';
import { haltedError } from '../state/halts.ts';
import { Replica } from '../state/replica.ts';
import { retryOnConflict } from '../state/retry.ts';
import { judge, rollbackOf } from '../state/rollback.ts';
import { checkFillable, fillLedger, giveLedger, placeOf } from '../state/start.ts';
import type { State } from '../state/state.ts';
import type { Header, Identity, JournalStore, LedgerName } from '../store/store.ts';
import {
  type Copies,
  type Copy,
  copyAt,
  isCorruptFile,
  setAside,
  successorOf,
  upgradeCopies,
  withCopies,
} from './copies.ts';
import { alone } from './look.ts';
import { appendAt, except, resume } from './steps.ts';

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
  { lost = false, onEvent }: Options = {},
): Promise<void> {
  const settings = await chooseAnchor(config, keys);

  async function change(state: State, copies: Copies): Promise<void> {
    const { replicas } = state;
    const anchor = new Anchor(state, keys, settings);
    await upgradeCopies(config.name, copies.state, copies.ledgers, { onEvent, withoutLedger: lost });
    const { identity } = await replicas.state.header();
    const current = currentLedger(identity, copies);
    const openNext = (): Promise<NextLedger> => open(config, copies.next, lost);
    const isLost = lost && !isReplaced(identity, current, copies);
    if (isLost) checkRunning(identity);

    const retired = current ? undefined : retiredLedger(identity, copies, isLost);
    if (retired) {
      // The state may be a restored one, whose ledger was retired long ago. The anchor then knows of later entries.
      const records = await readRecords(settings.places, keys);
      const { confirmed } = await replicas.state.header();
      const halt = rollbackOf(await alone(retired, [...records, confirmed ?? { index: 1 }]), records, [
        confirmed,
      ]);
      if (halt) throw haltedError(halt);
      // The next ledger was made before this one was retired. If it is missing, it may have gone on out of sight.
      if (!isLost && copies.next && !copies.next.replica) throw copies.next.error ?? missingNext(copies.next);
      // If the ledger that was to follow is lost, the state takes the retired one's journal itself.
      await finishSwitch(replicas.state, retired, isLost ? 'none' : await openNext());
      if (!isLost) return;
    }
    if (isLost) {
      checkIsLost(await replicas.state.header(), current, copies);
      return replaceLostLedger(state, keys, settings, openNext);
    }
    // If no ledger counts, the rules are given the first one that is there, and say what is wrong with it.
    const given = current ?? copies.ledgers.find(({ replica, error }) => replica ?? error);
    if (given?.error && needsLedger(identity)) throw given.error;
    if (given?.replica && !given.error) replicas.useLedger(given.replica.store);
    checkRunning((await anchor.check()).header.identity);
    if (!current || current !== copies.next) await switchLedger(state, await openNext());
  }

  const run = (state: State): Promise<void> =>
    withCopies(config, { next: ledger }, (all) => change(state, all));
  await withState(config, run, { ledger: fixedLedger(undefined), onEvent });
  await resume({ ...config, ledger }, keys, { onEvent: except('repair', onEvent) });
}

/** The ledger that counts now. The config may already name the next one, or still name the previous one. */
function currentLedger(state: Identity, { ledgers, next }: Copies): Copy | undefined {
  const age = ({ header }: Copy): number => header?.identity.ledgerIds.length ?? 0;
  const [latest, twin] = ledgers
    .filter(({ header, error }) => header && !error && isLedgerOf(state, header))
    .sort((a, b) => age(b) - age(a));
  // A process that still used the original would never learn that a copy of it had taken over.
  if (latest && twin && twin === next && age(twin) === age(latest)) {
    throw misconfigured(
      `${describePlace(twin.place)} is a copy of the ledger. Name a place that is empty, and this command fills it. ` +
        'If it is the ledger itself under another name, change "ledger" in the config instead',
    );
  }
  return latest;
}

/** The ledger that an interrupted change has retired, while the state has not followed yet. Only a loss changes its goal. */
function retiredLedger(state: Identity, { ledgers, next }: Copies, isLost: boolean): Replica | undefined {
  const isOurs = ({ label, identity }: Header): boolean =>
    label?.kind === 'ledger' &&
    label.id === state.ledgerIds.at(-1) &&
    label.id !== identity.ledgerIds.at(-1) &&
    !identity.halt;
  const namesNext = (header: Header): boolean =>
    next ? copyAt(ledgers, successorOf(header)) === next : header.identity.ledger === 'none';
  return ledgers.find(({ header }) => header && isOurs(header) && (isLost || namesNext(header)))?.replica;
}

/** Whether an interrupted run with `--lost` has got as far as the new ledger, though the config may not name it yet. */
function isReplaced(state: Identity, current: Copy | undefined, { configured, next }: Copies): boolean {
  const isInUse = next ? current === next : state.ledger === 'none';
  return isInUse && (configured !== next || ledgerOf(state)?.unfilled === true);
}

function checkIsLost(state: Header, current: Copy | undefined, { ledgers }: Copies): void {
  if (current) {
    throw misconfigured(
      `the ledger at ${describePlace(current.place)} can be read, so it is not lost. Run this without --lost`,
    );
  }
  // A ledger that is retired or corrupt may still show its last position.
  const isLater = ({ label, identity, index }: Header): boolean =>
    label?.kind === 'ledger' &&
    knowsLedgerOf(state.identity, identity) &&
    (index > state.index || !knowsLedgerOf(identity, state.identity));
  const later = ledgers.find(({ header }) => header && isLater(header));
  if (later)
    throw untrusted(`the old ledger at ${describePlace(later.place)} shows that it is not the latest`);
}

/** Opens or makes the next ledger, which is closed with the other copies. */
async function open(config: Config, next: Copy | undefined, lost: boolean): Promise<NextLedger> {
  if (!next) return 'none';
  if (lost && isCorruptFile(next)) await setAside(next, 'damaged');
  makeLedgerFolder(next.place);
  next.replica ??= new Replica('ledger', (await makeLedger(config, next.place)).store);
  return { store: next.replica.store, ...nameLedger(config, next.place) };
}

/** The entry that names the next ledger goes to the old one, which then takes no more. */
export async function switchLedger(state: State, next: NextLedger): Promise<void> {
  const { header } = await state.reconcile();
  const { state: own, ledger: old, clock } = state.replicas;
  if (!old || !needsLedger(header.identity)) return giveLedger(state, next);
  const ledger = await checkPlace(own, header, next);
  await retryOnConflict(async () => {
    const { header: confirmed } = await state.reconcile();
    checkRunning(confirmed.identity);
    const identity = withLedger(confirmed.identity, ledger);
    return appendAt(old, confirmed, { kind: 'ledger', detail: placeOf(ledger), identity }, clock());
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

/** The state is taken on the operator's word, but only if it passes an anchor. The entry goes to the state first. */
export async function replaceLostLedger(
  state: State,
  keys: readonly OwnKey[],
  { places, shared }: AnchorSettings,
  openNext: () => Promise<NextLedger>,
): Promise<void> {
  const { state: own, clock } = state.replicas;
  const records = await readRecords(places, keys);
  const side = await alone(own, records);
  const { identity, label } = side.header;
  checkName(identity, state.name);
  checkRunning(identity);
  if (label) throw untrusted('it is a backup or a ledger');
  if ((await own.audit()).lacksTrees) throw own.damaged();
  if (!ledgerOf(identity))
    throw misconfigured('the state has no ledger that could be lost. Run this without --lost');
  const verdict = judge(records, side);
  if (verdict === 'lost' || !identity.anchored)
    throw untrusted('there is no anchor to show that it is the latest');
  if (verdict !== 'agrees') throw refusalFor(verdict, records, state.name, shared);

  const next = await openNext();
  if (needsLedger(identity)) {
    const name = await checkPlace(own, side.header, next);
    const ledger = name === 'none' ? name : { ...name, unfilled: true as const };
    const step: Step = {
      kind: 'ledger',
      detail: { ...placeOf(ledger), lost: true },
      identity: withLedger(identity, ledger),
    };
    await appendAt(own, side.header, step, clock());
  }
  await giveLedger(state, next);
}

/** Throws unless the next ledger may be filled, and gives its name. */
async function checkPlace(own: Replica, header: Header, next: NextLedger): Promise<LedgerName | 'none'> {
  if (next === 'none') return next;
  const { store, ...name } = next;
  await checkFillable(own, header, await new Replica('ledger', store).read());
  return name;
}

function missingNext({ place }: Copy): CosignerError {
  return new CosignerError(
    'held',
    `the ledger has moved to ${describePlace(place)}, and is not there. Mount its volume, or add --lost if it is gone for good`,
  );
}

function untrusted(reason: string): CosignerError {
  return new CosignerError(
    'held',
    `the state cannot be taken on trust, because ${reason}. Run "cosigner state recover --accept"`,
  );
}
