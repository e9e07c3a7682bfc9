// Reads both copies, and finds which ledger counts and which copy wins by rule 3. Only an upgrade writes here.

import { misconfigured } from '../errors.ts';
import type { Header, Identity, Query, Rows } from '../store/store.ts';
import type { AnchorRecord } from './anchor-record.ts';
import { checkName, isMoving, knowsLedgerOf, needsLedger } from './identity.ts';
import { contains, holds, positionOf } from './journal.ts';
import { backupError, NAMES_A_LEDGER, noLedger } from './refusals.ts';
import { type Audit, Replica } from './replica.ts';
import { Replicas } from './replicas.ts';

/** One copy as it was read. It has been audited if there is reason to think that it has been replaced. */
export interface Side extends Rows {
  readonly replica: Replica;
  readonly header: Header;
  readonly audit?: Audit | undefined;
}

export interface Sides {
  readonly state: Side;
  readonly ledger: Side | undefined;
  readonly winner: Side;
}

/** Whether this store is a ledger that still takes entries: the latest entry that names a ledger names this one. */
export function isLiveLedger({ label, identity }: Header): boolean {
  return label?.kind === 'ledger' && label.id === identity.ledgerIds.at(-1);
}

export function isLedgerOf(state: Identity, ledger: Header): boolean {
  return isLiveLedger(ledger) && knowsLedgerOf(state, ledger.identity);
}

/** Reads the ledger and then the state, each with the entries that rule 4 needs. False if it must be called again. */
export async function compare(
  replicas: Replicas,
  query: Query,
  records: readonly AnchorRecord[],
  audits: boolean,
): Promise<Sides | false> {
  const side = async (replica: Replica, rows: Rows): Promise<Side> => {
    return {
      ...rows,
      header: rows.header as Header,
      replica,
      audit: audits ? await replica.audit() : undefined,
    };
  };
  const entries = [...records.map(({ index }) => index), replicas.confirmed?.index ?? 1];
  const other = await replicas.ledger?.read({ entries });
  entries.push(...(query.entries ?? []), other?.header?.index ?? 1);
  const own = await replicas.state.read({ heads: query.heads, entries });
  if ((own.old ?? other?.old) && (await replicas.upgrade?.(replicas))) return false;
  if (!own.header) throw replicas.state.empty();
  const { identity, label, index, confirmed } = own.header;
  if (label?.kind === 'ledger') throw misconfigured(NAMES_A_LEDGER);

  let ledger: Side | undefined;
  if (!isMoving(identity)) {
    // A state that names no ledger may be a copy from before it had one. That ledger then knows better.
    if (!other && (audits || needsLedger(identity)) && (await replicas.findLedger(identity))) return false;
    if (other?.header && isLedgerOf(identity, other.header))
      ledger = await side(replicas.ledger as Replica, other);
    else if (needsLedger(identity) && !label) throw noLedger(identity, other);
  }
  const state = await side(replicas.state, own);
  let winner = winnerOf(state, ledger);
  if (winner === ledger) {
    // Rule 4 now needs more of the ledger, which may have grown meanwhile.
    const again = await ledger.replica.read({ entries: [...entries, index, confirmed?.index ?? 1] });
    if (!again.header || !holds(again, positionOf(ledger.header)) || !isLedgerOf(identity, again.header))
      return false;
    winner = ledger = { ...ledger, ...again, header: again.header };
  }
  checkName(winner.header.identity, replicas.name);
  return { state, ledger, winner };
}

/** The state wins if it contains the ledger. Otherwise whatever only the state has was never confirmed. */
function winnerOf(state: Side, ledger: Side | undefined): Side {
  const isWorse =
    state.audit?.isFlawed && !ledger?.audit?.isFlawed && state.header.hash === ledger?.header.hash;
  const isUnfit = state.header.label !== undefined || state.audit?.lacksTrees === true || isWorse === true;
  const isContained = ({ header, audit }: Side): boolean =>
    [header.hash, audit?.hash].some((hash) => hash && contains(state, { ...positionOf(header), hash }));
  const winner = ledger && (isUnfit || !isContained(ledger)) ? ledger : state;
  if (winner.audit?.lacksTrees) throw (state.audit?.lacksTrees ? state : winner).replica.damaged();
  if (winner.header.label?.kind === 'backup') throw backupError();
  return winner;
}
