// Rules 3 and 4 at work: brings the state and its ledger to one position, or halts them.
//
// Other processes may write at any moment, so each write is a compare-and-swap, and everything starts again if it loses.

import { headKey } from '../store/rows.ts';
import type { Halt, Header, Position, Query, Rows } from '../store/store.ts';
import type { AnchorRecord } from './anchor-record.ts';
import { compare, isLedgerOf, type Side, type Sides } from './compare.ts';
import { appendTo, copy } from './copy.ts';
import { type Found, reasonOfHold, rememberAll } from './forgotten.ts';
import { isSound } from './head.ts';
import { isMoving } from './identity.ts';
import { contains, holds, positionOf, type Step } from './journal.ts';
import { LedgerFault } from './refusals.ts';
import { describeHalt } from './halts.ts';
import { Replica, type Role } from './replica.ts';
import { Replicas } from './replicas.ts';
import { retryOnConflict } from './retry.ts';
import { accountsFor, isRolledBack, rollbackOf } from './rollback.ts';

/** Gives rows of the state at a position that the ledger has too, unless the state is halted. */
export function reconcile(
  replicas: Replicas,
  query: Query = {},
  records?: readonly AnchorRecord[],
): Promise<Side> {
  let attempts = 0;
  return retryOnConflict(async () => {
    // A swap that keeps losing may have met rows that do not add up.
    const audits = replicas.isSuspect || ++attempts % 10 === 0;
    replicas.isSuspect = false;
    let side: Side | false = false;
    try {
      if (audits) records ??= await replicas.readAnchor?.();
      const sides = await compare(replicas, query, records ?? [], audits);
      // The ledger overwrites nothing before it has passed the anchor.
      if (sides && sides.winner !== sides.state && !records && replicas.readAnchor)
        records = await replicas.readAnchor();
      else if (sides) side = await settle(replicas, sides, records ?? []);
    } catch (error) {
      // While the ledger is away, a state that has gone back halts alone. If the ledger returns whole, it drops the halt.
      const seen = error instanceof LedgerFault && replicas.confirmed && positionOf(replicas.confirmed);
      const hasGoneBack = (rows: Rows): boolean => !accountsFor(rows, seen as Position);
      if (seen)
        await halt(replicas, replicas.state, { kind: 'rolled back' }, seen, hasGoneBack).catch(
          () => undefined,
        );
      throw error;
    } finally {
      replicas.isSuspect ||= audits && !side;
    }
    return !replicas.isSuspect && side;
  });
}

/** Takes the next step toward agreement. It gives the state once that is reached, and false until then. */
async function settle(
  replicas: Replicas,
  sides: Sides,
  records: readonly AnchorRecord[],
): Promise<Side | false> {
  const { state, ledger, winner } = sides;
  const known = [replicas.confirmed && positionOf(replicas.confirmed), state.header.confirmed];
  const rollback = rollbackOf(winner, records, winner === state ? known.slice(0, 1) : known);
  const stop = ({ replica, header }: Side, reason: Halt): Promise<false> => {
    const isSame = (rows: Rows): boolean =>
      rows.header?.identity.id === header.identity.id && holds(rows, positionOf(header));
    return halt(replicas, replica, reason, header, isSame);
  };
  const repaired = (role: Role, heads: number | false): false => {
    // Passing a halt on to the other copy is no repair.
    if (heads === false || isRolledBack(winner.header)) return false;
    replicas.epoch++;
    replicas.report({ kind: 'repair', copy: role, heads });
    return false;
  };
  if (rollback && !isRolledBack(winner.header) && !isMoving(winner.header.identity)) {
    // A damaged row can look like a rollback, so both copies are audited first.
    if (!winner.audit) {
      replicas.suspect();
      return false;
    }
    // A state cannot lack what a ledger that it contains has. If that ledger passes, the state's rows are damaged.
    const isLevel = ledger && ledger.header.index >= (state.header.confirmed?.index ?? 0);
    if (
      winner !== state ||
      rollback.kind === 'foreign' ||
      !isLevel ||
      rollbackOf(ledger, records, known.slice(0, 1))
    )
      return stop(winner, rollback);
    return repaired('state', await repairState(ledger, state, replicas.clock(), true));
  }

  if (winner !== state) {
    if (!isRolledBack(winner.header) || contains(winner, positionOf(state.header)))
      return repaired('state', await repairState(winner, state, replicas.clock()));
    // The state may have what the ledger has lost, so it is halted where it stands, for the recovery to read.
    if (!isRolledBack(state.header)) return stop(state, winner.header.identity.halt as Halt);
  } else if (ledger) {
    const isWhole = ledger.audit?.isFlawed === true && (ledger.audit.lacksTrees || !state.audit?.isFlawed);
    const { label, hash, index } = ledger.header;
    if (isWhole || hash !== state.header.hash) {
      const heads = await copy(state.replica, ledger.replica, {
        source: state.header,
        target: ledger,
        label,
        isWhole,
      });
      if (heads === false && (isWhole || !(await hasConfirmed(ledger.replica, state.header)))) return false;
      const marks = [...known, ...records.filter(({ id }) => id === state.header.identity.id)];
      if (isWhole || marks.some((position) => position && position.index > index)) repaired('ledger', heads);
      // Now that the two are level, the ledger can mend the state.
      if (state.audit?.isFlawed && !ledger.audit?.isFlawed) return false;
    }
  }
  if (state.audit) replicas.revisions = state.audit.heads;
  replicas.see(state.header, !rollback && !isRolledBack(state.header));
  return state;
}

/** Another process may have copied the same entries first. */
async function hasConfirmed(ledger: Replica, header: Header): Promise<boolean> {
  const rows = await ledger.read({ entries: [header.index] });
  return holds(rows, positionOf(header)) && isLedgerOf(header.identity, rows.header as Header);
}

/** Halts one copy, if its rows at this index still call for that. */
async function halt(
  replicas: Replicas,
  replica: Replica,
  cause: Halt,
  { index }: { index: number },
  isDue: (rows: Rows) => boolean,
): Promise<false> {
  const reason = describeHalt(cause);
  const decide = (rows: Rows): Step[] =>
    rows.header && !isRolledBack(rows.header) && !isMoving(rows.header.identity) && isDue(rows)
      ? [{ kind: 'halted', detail: { reason }, identity: { ...rows.header.identity, halt: cause } }]
      : [];
  // The halt keeps what this process had seen confirmed, so that only a ledger which has that can drop it.
  const seen = replicas.confirmed && { confirmed: positionOf(replicas.confirmed) };
  if (await appendTo(replica, { entries: [index], nowMs: replicas.clock(), decide }, seen))
    replicas.report({ kind: 'halt', reason });
  return false;
}

/** Copies the ledger over the state. A forgotten cosignature that only the state knew of is remembered again at once. */
export async function repairState(
  ledger: Pick<Side, 'replica' | 'header'>,
  state: Pick<Side, 'replica' | 'header' | 'audit'>,
  nowMs: number,
  isWhole = state.audit?.isFlawed,
): Promise<number | false> {
  const isLevel = holds(
    await ledger.replica.read({ entries: [state.header.index] }),
    positionOf(state.header),
  );
  const onTop = rememberAll(isLevel ? [] : await reasonsOfHolds(state.replica), nowMs);
  return copy(ledger.replica, state.replica, {
    source: ledger.header,
    target: state,
    isWhole,
    onTop,
  });
}

export async function reasonsOfHolds(replica: Replica): Promise<Found[]> {
  const held = (await replica.use((store) => store.heads())).filter(({ hold }) => hold);
  const { heads } = await replica.read({ heads: held.map(headKey) });
  return [...heads].flatMap(([hash, head]) => (isSound(head, { hash }) ? reasonOfHold(head) : []));
}
