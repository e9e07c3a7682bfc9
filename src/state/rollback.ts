// Rule 4: the journal must contain each record of the anchor, and all that is known to have been confirmed.

import type { Halt, Header, Identity, Position, Rows } from '../store/store.ts';
import { type AnchorRecord, type Counts, shortPrint } from './anchor-record.ts';
import { descendsFrom } from './identity.ts';
import { contains } from './journal.ts';

/** The records that concern a state: those of its keys, and those of itself and of the states that it has replaced. */
export function concerning<Each extends AnchorRecord>(identity: Identity, records: readonly Each[]): Each[] {
  return records.filter((record) => record.isOurs === true || descendsFrom(identity, record.id));
}

/** Rule 4 for one position. A recovery has held every log, so it excuses whatever the states before it had signed. */
export function accountsFor(rows: Rows, position: Position & Pick<AnchorRecord, 'commits'>): boolean {
  if (rows.header?.identity.formerIds.some(({ id, excused }) => excused && id === position.id)) return true;
  if (!position.commits) return contains(rows, position);
  const counts = (rows.entries.get(1)?.detail.counts ?? {}) as Counts;
  return position.commits.some((commit) =>
    Object.entries(commit).every(([run, count]) => (counts[run] ?? 0) >= count),
  );
}

export type Verdict =
  | 'agrees'
  /** The journal lacks a position: every copy has gone back, or a twin has signed. */
  | 'behind'
  /** One of the state's keys has signed for another state, such as its successor after a recovery. */
  | 'foreign'
  /** A key has been given to another state, which does not show that this one has forgotten anything. */
  | 'taken'
  /** One of the keys serves under another name. */
  | 'misnamed'
  /** There is no record, although one was written. */
  | 'lost';

/** The rows must have been read after the records, and with their indexes. */
export function judge(all: readonly AnchorRecord[], rows: Rows & { header: Header }): Verdict {
  const { identity } = rows.header;
  const records = concerning(identity, all);
  if (records.length === 0) return identity.anchored ? 'lost' : 'agrees';
  const known = Object.keys(identity.keys).map(shortPrint);
  const strangers = records.filter(({ id }) => !descendsFrom(identity, id));
  if (strangers.some(({ name }) => name !== identity.name)) return 'misnamed';
  if (strangers.some(({ keys, signed }) => signed && keys.some((key) => known.includes(key))))
    return 'foreign';
  // A replaced state that never signed has left nothing to remember.
  const binding = records.filter(
    ({ id, signed }) => id === identity.id || (signed && descendsFrom(identity, id)),
  );
  if (!binding.every((record) => accountsFor(rows, record))) return 'behind';
  return strangers.length > 0 ? 'taken' : 'agrees';
}

/** Why the copy that would win must halt, if it must. */
export function rollbackOf(
  winner: Rows & { header: Header },
  records: readonly AnchorRecord[],
  confirmed: readonly (Position | undefined)[],
): Halt | undefined {
  const verdict = judge(records, winner);
  if (verdict === 'behind' || verdict === 'foreign') return { kind: verdict };
  return confirmed.every((position) => !position || accountsFor(winner, position))
    ? undefined
    : { kind: 'rolled back' };
}

/** Whether rule 4 has halted this copy. It then overwrites nothing, and its position counts as confirmed nowhere. */
export function isRolledBack({ identity: { halt } }: Header): boolean {
  return halt?.kind === 'behind' || halt?.kind === 'foreign' || halt?.kind === 'rolled back';
}
