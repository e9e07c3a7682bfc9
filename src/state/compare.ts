// Compares the state with its ledger and its anchor: which ledger counts, which copy wins (rule 3), and whether that
// copy has all that it must (rule 4). Nothing here writes.

import { CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import type { Halt, Header, Identity, Label, Position, Rows } from '../store/store.ts';
import { accountsFor, type AnchorRecord, judge } from './anchor-record.ts';
import { descendsFrom, ledgerOf } from './identity.ts';
import { contains, positionOf } from './journal.ts';
import { type Audit, LedgerFault, type Replica } from './replica.ts';

/** One copy as it was read. It has been audited if there is reason to think that it has been replaced. */
export interface Side extends Rows {
  readonly replica: Replica;
  readonly header: Header;
  readonly audit?: Audit | undefined;
}

export const NAMES_A_LEDGER =
  '"state" names a ledger, or a copy of one. Correct "state", or move that file away';
export const NAMES_NO_LEDGER = '"ledger" names a state or a backup. A ledger needs a place of its own';

/** Whether this store is a ledger that still takes entries: the latest entry that names a ledger names this one. */
export function isLiveLedger({ label, identity }: Header): boolean {
  return label?.kind === 'ledger' && label.id === identity.ledgerIds.at(-1);
}

/** Whether a journal has the state's first entry, and its latest one that names a ledger. */
export function knowsLedgerOf(state: Identity, other: Identity): boolean {
  return other.ledgerIds.includes(state.ledgerIds.at(-1) ?? '');
}

export function isLedgerOf(state: Identity, ledger: Header): boolean {
  return isLiveLedger(ledger) && knowsLedgerOf(state, ledger.identity);
}

export function isRelated(one: Identity, other: Identity): boolean {
  return descendsFrom(one, other.id) || descendsFrom(other, one.id);
}

/** Says why a store that is not the state's ledger is refused. Any other ledger lacks what was signed since. */
export function wrongLedger(state: Identity, { label, identity }: Header): CosignerError {
  if (label?.kind !== 'ledger') return misconfigured(NAMES_NO_LEDGER);
  if (!isRelated(state, identity)) {
    return misconfigured(
      `the ledger belongs to another state, of ${quote(identity.name)}. Name this state's own in "ledger"`,
    );
  }
  const later = knowsLedgerOf(state, identity) ? identity : state;
  const place = later.ledger === 'none' ? later.ledger : later.ledger?.place;
  const cause =
    later.halt?.kind === 'retired'
      ? 'a recovery has retired it. If that was interrupted, run "cosigner state recover --accept" again'
      : place === undefined
        ? 'the state names no other place'
        : `its ledger is ${place}. If "cosigner state ledger" was interrupted, run it again`;
  return new LedgerFault(
    'held',
    'this ledger is not the one that the state uses now. Correct "ledger", and restart',
    {
      cause,
    },
  );
}

/** Whether the state can confirm nothing without a ledger. */
export function needsLedger(identity: Identity): boolean {
  const ledger = ledgerOf(identity);
  return ledger !== undefined && !ledger.unfilled;
}

/**
 * Rule 3. The state wins if it contains the ledger, which must have been read first. Otherwise the ledger wins, since
 * whatever only the state has was never confirmed. Throws if the winner has lost trees.
 */
export function winnerOf(state: Side, ledger: Side | undefined): Side {
  const isFlawed =
    state.audit?.isFlawed && !ledger?.audit?.isFlawed && state.header.hash === ledger?.header.hash;
  const isUnfit = state.header.label !== undefined || state.audit?.lacksTrees === true || isFlawed === true;
  const winner = ledger && (isUnfit || !contains(state, positionOf(ledger.header))) ? ledger : state;
  if (winner.audit?.lacksTrees) throw (state.audit?.lacksTrees ? state : winner).replica.damaged();
  if (winner.header.label?.kind === 'backup') throw backupError();
  return winner;
}

export function backupError(): CosignerError {
  const advice =
    'Run "cosigner state restore" if there is a ledger, or else "cosigner state recover --accept"';
  return new CosignerError('held', `this state signs nothing: it is a backup. ${advice}`);
}

/** Rule 4. The winner must contain each record of the anchor, and each position that is known to have been confirmed. */
export function rollbackOf(
  winner: Side,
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

/** Neither end of a move signs, and its ledger may belong to the other end by now, so it is left as it is. */
export function isMoving({ halt }: Identity): boolean {
  return halt?.kind === 'moved' || halt?.kind === 'arriving';
}

/** The label of the ledger that this identity names. */
export function ledgerLabel({ ledgerIds }: Identity): Label {
  return { kind: 'ledger', id: ledgerIds.at(-1) ?? '' };
}
