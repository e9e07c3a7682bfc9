// Makes the change behind `state recover --accept`: the state gets a new id, under which every log is held.

import { CosignerError } from '../errors.ts';
import type { Vkey } from '../formats/vkey.ts';
import { sameTree } from '../merkle/tree.ts';
import type { AnchorRecord } from '../state/anchor-record.ts';
import { isLedgerOf, isLiveLedger } from '../state/compare.ts';
import { appendTo, copy } from '../state/copy.ts';
import { isSound, logNamed } from '../state/head.ts';
import {
  checkName,
  needsLedger,
  newIdentity,
  newKeys,
  successor,
  withKeys,
  withLedger,
  withRole,
} from '../state/identity.ts';
import { contains, holds, positionOf, randomId, type Step } from '../state/journal.ts';
import { fixedLedger } from '../state/options.ts';
import type { StateOptions } from '../state/replicas.ts';
import type { Replica } from '../state/replica.ts';
import { retryOnConflict } from '../state/retry.ts';
import { placeOf } from '../state/start.ts';
import { State } from '../state/state.ts';
import type { Head, Header, Identity, LearntLog, Rows } from '../store/store.ts';
import { pagesOf } from './history.ts';
import { except, pairHeads } from './steps.ts';

export interface Acceptance extends Pick<StateOptions, 'onEvent' | 'clock'> {
  readonly name: string;
  readonly role: Identity['role'];
  readonly keys: readonly Vkey[];
  /** Those of `keys` that no longer await an import. */
  readonly freed: readonly Vkey[];
  /** The anchor's records of our keys. */
  readonly records: readonly AnchorRecord[];
  /** The next ledger, which the next start fills. */
  readonly ledger: Identity['ledger'];
}

type Raise = NonNullable<Step['head']> & { readonly to: Head };

/** `ledgers` are all that can be read. Gives those that have entries which the state lacks, and must be kept aside. */
export async function acceptState(
  own: Replica,
  ledgers: readonly Replica[],
  acceptance: Acceptance,
): Promise<Replica[]> {
  const { name, clock = Date.now, onEvent } = acceptance;
  await applyRule3(own, ledgers, acceptance).catch((error: unknown) => {
    // What the rules refuse to do is left to the larger heads.
    if (!(error instanceof CosignerError) || error.code !== 'held') throw error;
  });
  const others: Identity[] = [];
  const ahead: Replica[] = [];
  let haveParted = false;
  for (const ledger of ledgers) {
    await appendTo(ledger, { nowMs: clock(), decide: retirement });
    others.push((await ledger.header()).identity);
    if (await containsWork(own, ledger)) continue;
    ahead.push(ledger);
    haveParted ||= !(await containsWork(ledger, own));
  }

  const raised = await retryOnConflict(async () => {
    const { header } = await own.read();
    const { revisions, logs, lacksEntries } = await own.audit();
    const before = header ?? { identity: newIdentity(name), index: 1 };
    checkName(before.identity, name);
    const isAlone = haveParted || ledgers.length === 0;
    const heads = await largerHeads(
      own,
      ledgers,
      isAlone ? await disputedHeads(own, acceptance.records) : [],
    );
    const identity = recovered(before, others, acceptance, clock());
    const detail = {
      id: identity.id,
      replaces: identity.formerIds.map(({ id }) => id),
      ...placeOf(identity.ledger),
    };
    const steps: Step[] = [
      ...(header ? [] : [{ kind: 'created', identity: before.identity } as const]),
      { kind: 'recovered', identity, logs: await missingLogs(own, ledgers), detail },
      ...heads.map((head): Step => ({ kind: 'raised', head, detail: { pending: head.to.pending } })),
    ];
    // The header takes the counts of the rows that are really there. A backup becomes a state.
    const counts = { label: undefined, revisions, logs, ...(lacksEntries && { horizon: before.index }) };
    const decide = (rows: Rows): Step[] => (rows.header?.hash === header?.hash ? steps : []);
    return (
      (await appendTo(own, { heads: heads.map(({ log }) => log.hash), nowMs: clock(), decide }, counts)) &&
      heads
    );
  });
  for (const { to } of raised)
    if (to.hold?.kind === 'disputed') onEvent?.({ kind: 'conflict', origin: to.origin });
  return ahead;
}

/** Lets the latest ledger repair the state, as far as rule 4 allows, or fill it if it is empty. */
async function applyRule3(
  own: Replica,
  ledgers: readonly Replica[],
  { name, records, clock, onEvent }: Acceptance,
): Promise<void> {
  const target = await own.read();
  const state = target.header?.identity;
  const all = await Promise.all(
    ledgers.map(async (replica) => ({ replica, header: await replica.header() })),
  );
  // A retired ledger has named its successor, so the two have the same ids, and the live one is the later.
  const age = (header: Header): number => header.identity.ledgerIds.length + (isLiveLedger(header) ? 0.5 : 0);
  const [latest] = all
    .filter(({ header }) => !state || isLedgerOf(state, header))
    .sort((a, b) => age(b.header) - age(a.header));
  if (!latest) return;
  const options = { ledger: fixedLedger(latest.replica.store), clock, onEvent: except('halt', onEvent) };
  if (state) await new State(own.store, name, options).reconcile(records);
  else await copy(latest.replica, own, { source: latest.header, target, acceptsDamage: true });
}

/** A retired ledger takes no more entries, so no process that still has it can sign. */
function retirement({ header }: Rows): Step[] {
  if (!header || !isLiveLedger(header)) return [];
  const identity = { ...withLedger(header.identity, undefined), halt: { kind: 'retired' } as const };
  return [{ kind: 'halted', detail: { reason: 'a recovery retires this ledger' }, identity }];
}

/** Whether one copy contains the other, apart from halts at its end, which each copy may have been given by itself. */
async function containsWork(outer: Replica, inner: Replica): Promise<boolean> {
  const { header } = await inner.read();
  for (let index = header?.index ?? 0; header && index > 0; index--) {
    const { kind, hash = '' } = (await inner.read({ entries: [index] })).entries.get(index) ?? {};
    if (kind !== 'halted')
      return contains(await outer.read({ entries: [index] }), { ...positionOf(header), index, hash });
  }
  return true;
}

/** Disputes each head that was signed after the last position known to be confirmed, since it may never have left. */
async function disputedHeads(own: Replica, records: readonly AnchorRecord[]): Promise<Raise[]> {
  const { header } = await own.read();
  if (!header?.confirmed || header.label || !needsLedger(header.identity)) return [];
  const known = [header.confirmed, ...records];
  const rows = await own.read({ entries: [1, ...known.map(({ index }) => index)] });
  // A halt may have noted a confirmed position that the state has lost, which sets no bound.
  if (!holds(rows, header.confirmed)) return [];
  const last = Math.max(...known.filter((position) => holds(rows, position)).map(({ index }) => index));

  const floors = new Map<string, bigint>();
  const doubted = new Set<string>();
  for await (const entries of pagesOf(own, header)) {
    for (const { index, kind, tree, detail } of entries) {
      if (!tree || kind === 'pending' || detail.pending) continue;
      if (index > last && (kind === 'signed' || kind === 'repeated')) doubted.add(tree.origin);
      else floors.set(tree.origin, tree.size);
    }
  }
  // Only in a journal that has every signature does a log without an earlier entry start from nothing.
  const isWhole = header.horizon === 0 && rows.entries.get(1)?.kind === 'created';
  const { heads } = await own.read({ heads: [...doubted].map((origin) => logNamed(origin).hash) });
  return [...heads].flatMap(([hash, from]) => {
    const size = floors.get(from.origin) ?? (isWhole ? 0n : from.size);
    if (from.hold || size >= from.size || !isSound(from, { hash })) return [];
    return { log: { hash }, from, to: { ...from, hold: { kind: 'disputed', size } as const } };
  });
}

/** What must be written for each log to have the largest of its heads, beginning with these changes to the state's. */
async function largerHeads(own: Replica, ledgers: readonly Replica[], first: Raise[]): Promise<Raise[]> {
  const raises = new Map(first.map((raise) => [raise.log.hash, raise]));
  for (const ledger of ledgers) {
    await pairHeads(ledger, own, (theirs, from, hash) => {
      const mine = raises.get(hash)?.to ?? (from && isSound(from, { hash }) ? from : undefined);
      const to = mine ? larger(mine, theirs) : theirs;
      if (to !== mine) raises.set(hash, { log: { hash }, from, to: { ...to, hold: to.hold, note: to.note } });
    });
  }
  return [...raises.values()];
}

/** A disputed tree can go down only as far as the other copy's, and is disputed no more if that is the same. */
function larger(mine: Head, theirs: Head): Head {
  const [top, other] = theirs.size > mine.size ? [theirs, mine] : [mine, theirs];
  const max = (a: bigint, b: bigint): bigint => (a > b ? a : b);
  let { hold } = top;
  if (hold?.kind === 'disputed') {
    const size = max(hold.size, other.hold?.size ?? other.size);
    hold = sameTree(top, other) && size >= top.size ? other.hold : { ...hold, size };
  }
  if (hold?.kind !== 'forgotten' && other.hold?.kind === 'forgotten' && other.hold.size >= top.size)
    hold = other.hold;
  return top === mine && hold === mine.hold ? mine : { ...top, time: max(top.time, other.time), hold };
}

async function missingLogs(own: Replica, ledgers: readonly Replica[]): Promise<LearntLog[]> {
  const logs = new Map<string, LearntLog>();
  for (const ledger of ledgers)
    for (const log of await ledger.use((store) => store.logs())) logs.set(log.origin, log);
  for (const { origin } of await own.use((store) => store.logs())) logs.delete(origin);
  return [...logs.values()];
}

/** The identity that takes the place of the state's, of its ledgers' and of those that the anchor names. */
function recovered(
  before: Pick<Header, 'identity' | 'index'>,
  others: readonly Identity[],
  { role, keys, freed, records, ledger }: Acceptance,
  nowMs: number,
): Identity {
  const replaced = [...records, ...others, ...others.flatMap(({ formerIds }) => formerIds)];
  let next = successor(
    before,
    replaced.map(({ id }) => id),
  );
  for (const other of others) {
    const disabledLogs = { ...other.disabledLogs, ...next.disabledLogs };
    next = { ...next, role: next.role ?? other.role, keys: { ...other.keys, ...next.keys }, disabledLogs };
  }
  // The hold covers whatever a key has signed, so a new key does not have to await an import.
  next = withKeys(withRole(next, role), keys, [...newKeys(next, keys), ...freed]);
  return {
    ...withLedger(next, ledger),
    formerIds: next.formerIds.map((former) => ({ ...former, excused: true })),
    halt: undefined,
    hold: randomId(),
    recoveredAt: Math.floor(nowMs / 1000),
    // The anchor may be what was lost, so the state must not require it until it has been written again.
    anchored: undefined,
  };
}
