// Makes the change behind `state recover --accept`: the state gets a new id, under which every log is held.

import { CosignerError } from '../errors.ts';
import type { Vkey } from '../formats/vkey.ts';
import { sameTree } from '../merkle/tree.ts';
import type { AnchorRecord } from '../state/anchor-record.ts';
import { isLedgerOf, isLiveLedger } from '../state/compare.ts';
import { appendTo, copy } from '../state/copy.ts';
import { isSound } from '../state/head.ts';
import {
  checkName,
  newIdentity,
  newKeys,
  successor,
  withKeys,
  withLedger,
  withRole,
} from '../state/identity.ts';
import { contains, positionOf, randomId, type Step } from '../state/journal.ts';
import { fixedLedger, type StateOptions } from '../state/options.ts';
import { reconcile } from '../state/reconcile.ts';
import type { Replica } from '../state/replica.ts';
import { Replicas } from '../state/replicas.ts';
import { retryOnConflict } from '../state/retry.ts';
import { placeOf } from '../state/start.ts';
import type { Head, Header, Identity, LearntLog, Rows } from '../store/store.ts';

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

/** A ledger as it was when it was retired. */
interface Retired {
  readonly replica: Replica;
  readonly header: Header;
  /** Whether the state has all of its entries, and whether each has some that the other lacks. */
  readonly isContained: boolean;
  readonly hasParted: boolean;
}

/** `ledgers` are all that can be read. Gives those that have entries which the state lacks, and must be kept aside. */
export async function acceptState(
  own: Replica,
  ledgers: readonly Replica[],
  acceptance: Acceptance,
): Promise<Replica[]> {
  const { clock = Date.now, onEvent } = acceptance;
  await applyRule3(own, ledgers, acceptance);
  const retired: Retired[] = [];
  for (const ledger of ledgers) retired.push(await retire(own, ledger, clock()));

  const disputed = await retryOnConflict(async () => {
    const { header } = await own.read();
    const audit = await own.audit();
    const first: Step[] = header ? [] : [{ kind: 'created', identity: newIdentity(acceptance.name) }];
    const { identity, index } = header ?? { identity: first[0]?.identity as Identity, index: 1 };
    checkName(identity, acceptance.name);
    const heads = await largerHeads(own, retired);
    const logs = await missingLogs(own, retired);
    const next = recovered({ identity, index }, retired, acceptance, clock());
    const detail = { id: next.id, replaces: next.formerIds.map(({ id }) => id), ...placeOf(next.ledger) };
    const steps = [...first, { kind: 'recovered', identity: next, logs, detail } as const, ...heads];
    // The header takes the counts of the rows that are really there. A backup becomes a state.
    const counts = {
      label: undefined,
      revisions: audit.revisions,
      logs: audit.logs,
      ...(audit.lacksEntries && { horizon: index }),
    };
    const decide = (rows: Rows): Step[] => (rows.header?.hash === header?.hash ? steps : []);
    const keys = heads.flatMap(({ head }) => head?.log.hash ?? []);
    if (!(await appendTo(own, { heads: keys, nowMs: clock(), decide }, counts))) return false;
    return heads.flatMap(({ head }) => (head?.to.hold?.kind === 'disputed' ? head.to.origin : []));
  });
  for (const origin of disputed) onEvent?.({ kind: 'conflict', origin });
  return retired.filter(({ isContained }) => !isContained).map(({ replica }) => replica);
}

/** Lets the latest ledger repair the state, as far as rule 4 allows. What it cannot do is left to the larger heads. */
async function applyRule3(
  own: Replica,
  ledgers: readonly Replica[],
  { name, records, clock, onEvent }: Acceptance,
): Promise<void> {
  const target = await own.read();
  const state = target.header?.identity;
  const headers = await Promise.all(
    ledgers.map(async (replica) => ({ replica, header: await replica.header() })),
  );
  const rank = ({ header }: { header: Header }): number =>
    2 * header.identity.ledgerIds.length + Number(isLiveLedger(header));
  const [latest] = headers
    .filter(({ header }) => !state || isLedgerOf(state, header))
    .sort((a, b) => rank(b) - rank(a));
  if (!latest) return;
  try {
    if (!state) await copy(latest.replica, own, { source: latest.header, target, acceptsDamage: true });
    else {
      const report: StateOptions['onEvent'] = (event) => event.kind !== 'halt' && onEvent?.(event);
      await reconcile(
        new Replicas(own.store, name, {
          ledger: fixedLedger(latest.replica.store),
          clock,
          onEvent: report,
        }),
        {},
        records,
      );
    }
  } catch (error) {
    if (!(error instanceof CosignerError) || error.code !== 'held') throw error;
  }
}

/** A retired ledger takes no more entries, so no process that still has it can sign. */
async function retire(own: Replica, replica: Replica, nowMs: number): Promise<Retired> {
  const decide = ({ header }: Rows): Step[] => {
    if (!header || !isLiveLedger(header)) return [];
    const identity = { ...withLedger(header.identity, undefined), halt: { kind: 'retired' } as const };
    return [{ kind: 'halted', detail: { reason: 'a recovery retires this ledger' }, identity }];
  };
  await appendTo(replica, { nowMs, decide });
  const [isContained, containsState] = [await containsWork(own, replica), await containsWork(replica, own)];
  return { replica, header: await replica.header(), isContained, hasParted: !isContained && !containsState };
}

/** Whether one copy contains the other, apart from halts at its end, which each copy may have been given by itself. */
async function containsWork(outer: Replica, inner: Replica): Promise<boolean> {
  const { header } = await inner.read();
  for (let index = header?.index ?? 0; header && index > 0; index--) {
    const entry = (await inner.read({ entries: [index] })).entries.get(index);
    if (entry?.kind !== 'halted')
      return contains(await outer.read({ entries: [index] }), {
        ...positionOf(header),
        index,
        hash: entry?.hash ?? '',
      });
  }
  return true;
}

/** The steps that give each log the larger of its heads. If the journals have parted, that tree may never have left. */
async function largerHeads(own: Replica, ledgers: readonly Retired[]): Promise<Step[]> {
  const steps = new Map<string, NonNullable<Step['head']>>();
  for (const { replica, hasParted } of ledgers) {
    await replica.use((store) =>
      store.snapshot(async (snapshot) => {
        for await (const { heads = new Map<string, Head>() } of snapshot.pages('heads')) {
          const stored = (await own.read({ heads: [...heads.keys()] })).heads;
          for (const [hash, theirs] of heads) {
            const from = stored.get(hash);
            const mine =
              (steps.get(hash)?.to as Head | undefined) ??
              (from && isSound(from, { hash }) ? from : undefined);
            const to = isSound(theirs, { hash }) ? larger(mine, theirs, hasParted) : undefined;
            if (to) steps.set(hash, { log: { hash }, from, to });
          }
        }
      }),
    );
  }
  return [...steps.values()].map((head) => ({ kind: 'raised', head, detail: { pending: head.to.pending } }));
}

/** Undefined if `mine` stays as it is. */
function larger(mine: Head | undefined, theirs: Head, hasParted: boolean): Head | undefined {
  if (!mine) return { ...theirs, hold: theirs.hold, note: theirs.note };
  const [top, other] = theirs.size > mine.size ? [theirs, mine] : [mine, theirs];
  const forgotten = [top.hold, other.hold].find(
    (hold) => hold?.kind === 'forgotten' && hold.size >= top.size,
  );
  const least =
    other.hold?.kind === 'forgotten' && other.hold.size > other.size ? other.hold.size : other.size;
  const isDisputed = hasParted && !top.pending && !sameTree(mine, theirs);
  const hold = forgotten ?? (isDisputed ? { kind: 'disputed' as const, size: least } : top.hold);
  if (top === mine && hold === mine.hold) return undefined;
  return { ...top, time: mine.time > theirs.time ? mine.time : theirs.time, note: top.note, hold };
}

async function missingLogs(own: Replica, ledgers: readonly Retired[]): Promise<LearntLog[]> {
  const known = new Set((await own.use((store) => store.logs())).map(({ origin }) => origin));
  const missing: LearntLog[] = [];
  for (const { replica } of ledgers) {
    const logs = (await replica.use((store) => store.logs())).filter(({ origin }) => !known.has(origin));
    for (const log of logs) {
      known.add(log.origin);
      missing.push(log);
    }
  }
  return missing;
}

function recovered(
  before: Pick<Header, 'identity' | 'index'>,
  ledgers: readonly Retired[],
  { role, keys, freed, records, ledger }: Acceptance,
  nowMs: number,
): Identity {
  const others = ledgers.map(({ header }) => header.identity);
  const ids = [...records, ...others.flatMap((other) => [other, ...other.formerIds])].map(({ id }) => id);
  const next = successor(before, ids);
  const merged = others.reduce(
    (sum, other) => ({
      ...sum,
      role: sum.role ?? other.role,
      keys: { ...other.keys, ...sum.keys },
      disabledLogs: { ...other.disabledLogs, ...sum.disabledLogs },
    }),
    next,
  );
  return {
    // The hold covers whatever a key has signed, so a new key does not have to await an import.
    ...withLedger(withKeys(withRole(merged, role), keys, [...newKeys(merged, keys), ...freed]), ledger),
    formerIds: next.formerIds.map((former) => ({ ...former, excused: true })),
    halt: undefined,
    hold: randomId(),
    recoveredAt: Math.floor(nowMs / 1000),
    // The anchor may be what was lost, so the state must not require it until it has been written again.
    anchored: undefined,
  };
}
