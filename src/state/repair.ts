// Bringing one copy up to another by the rules of ledger.ts. Each write is a compare-and-swap.

import { originHash } from '../formats/checkpoint.ts';
import { reportProgress } from '../progress.ts';
import type { Head, Header, Progress } from '../store/store.ts';
import { CONFLICT, isSound, type LogName, sameHead } from './head.ts';
import { mergeHead, mergeIdentity } from './ledger.ts';
import type { Replica, Role } from './replica.ts';
import { untilSwapped } from './retry.ts';

/** This many heads are copied at once, so that they share a transaction. */
const BATCH = 200;
const NO_HEADS = new Map<string, number>();

/** What was copied. */
export class Repairs {
  heads = 0;
  /** Whether the copy had gone back. It is normal for the ledger to be one commit behind, and that does not count. */
  wentBack = false;
  /** The origins of the logs that are now held, because the copies disagreed. */
  readonly conflicts: string[] = [];

  note(role: Role, revisionsBehind: number): void {
    if (role === 'state' || revisionsBehind !== 1) this.wentBack = true;
  }
}

/** Gives `to` all that `from` has and it lacks. The counts of runs are copied only if `from` has lost no rows. */
export async function catchUp(from: Replica, to: Replica, isWhole = true): Promise<Repairs> {
  const repairs = new Repairs();
  // The counts are read first and written last, so that `to` never claims a commit whose heads it lacks.
  const counts = await from.counts();
  const { rollbacks } = to;
  const offered = await from.use((store) => store.heads());
  const own = new Map((await to.use((store) => store.heads())).map((head) => [head.origin, head]));
  const differing = offered.filter((head) => !sameHead(head, own.get(head.origin)));
  for (let start = 0; start < differing.length; start += BATCH) {
    const logs = differing
      .slice(start, start + BATCH)
      .map(({ origin }) => ({ origin, hash: originHash(origin) }));
    const sound = await Promise.all(logs.map((log) => catchUpHead(from, to, log, repairs)));
    isWhole &&= sound.every(Boolean);
    reportProgress(`Copying trees to the ${to.role}`, start + logs.length, differing.length);
  }
  await catchUpLogs(from, to);
  // The identity is copied last, because `mergeHead` needs the old id to see that `to` is from before a recovery.
  await catchUpIdentity(from, to, repairs);
  if (isWhole) await catchUpCounts(counts, to, rollbacks);
  return repairs;
}

/** Gives whether `from` had a sound head to offer. */
export async function catchUpHead(
  from: Replica,
  to: Replica,
  log: LogName,
  repairs: Repairs,
): Promise<boolean> {
  const offered = await untilSwapped<Head | undefined>(async () => {
    // With `from` read first, a commit between the two reads cannot make `to` seem behind.
    const other = await from.read(log.hash);
    const own = await to.read(log.hash);
    const head = mergeHead(own, other, log);
    if (!head) return other.head;
    const revision = own.head?.revision ?? 0;
    const writes = { heads: new Map([[log.hash, head]]), replaces: new Map([[log.hash, revision]]) };
    if (!(await to.repair(own.header, writes))) return false;
    repairs.heads++;
    repairs.note(to.role, head.revision - revision);
    if (head.released === CONFLICT && head !== other.head) repairs.conflicts.push(head.origin);
    return other.head;
  });
  return offered !== undefined && isSound(offered, log);
}

async function catchUpLogs(from: Replica, to: Replica): Promise<void> {
  const offered = await from.use((store) => store.logs());
  const known = new Set((await to.use((store) => store.logs())).map(({ origin }) => origin));
  const logs = offered.filter(({ origin }) => !known.has(origin));
  if (logs.length > 0) await untilSwapped(async () => to.commit((await to.read()).header, { logs }));
}

function catchUpIdentity(from: Replica, to: Replica, repairs: Repairs): Promise<unknown> {
  return untilSwapped(async () => {
    const other = (await from.read()).header.identity;
    const { header } = await to.read();
    const identity = mergeIdentity(header.identity, other);
    if (!identity) return true;
    if (!(await to.repair(header, { identity, replaces: NO_HEADS }))) return false;
    repairs.note(to.role, identity.revision - header.identity.revision);
    return true;
  });
}

/** Makes `to` contain the commits in `counts`, which is right only once it has all of their heads. */
export async function catchUpCounts(counts: Progress, to: Replica, rollbacks = 0): Promise<void> {
  const own = await to.counts();
  // Each store also counts all its commits together under its role, and that number means nothing in another.
  const ahead = Object.entries(counts).filter(
    ([run, count]) => run !== 'state' && run !== 'ledger' && count > (own[run] ?? 0),
  );
  if (ahead.length === 0 || !to.store.repair) return;
  const writes = { runs: Object.fromEntries(ahead), replaces: NO_HEADS };
  await untilSwapped(async () => {
    const { header } = await to.read();
    // If `to` has gone back meanwhile, it may have lost the heads that it was just given.
    return to.rollbacks !== rollbacks || to.repair(header, writes);
  });
}

/** Gives an empty store the identity of `from`, so that it can catch up. Does nothing to a store that has one. */
export async function seed(from: Header, to: Replica, ledgerId?: string): Promise<void> {
  await to.repair(undefined, { identity: from.identity, ledgerId, replaces: NO_HEADS });
}

/**
 * Gives a ledger the state's identity, which has been moved or names another ledger, so that it cannot serve again.
 * Then takes from it whatever was committed before that.
 */
export async function retireLedger(state: Replica, ledger: Replica): Promise<void> {
  await catchUp(state, ledger);
  await catchUp(ledger, state);
}
