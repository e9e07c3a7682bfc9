// What the operator is told when the state refuses, and what to do next. Nothing here decides anything.

import { CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import type { Head, Header, Identity, Rows } from '../store/store.ts';
import { AnchorFault, type AnchorRecord } from './anchor-record.ts';
import { haltedError } from './halts.ts';
import { isRelated, knowsLedgerOf } from './identity.ts';
import type { Verdict } from './rollback.ts';

/** An outage or a loss of the ledger, as against one of the state. */
export class LedgerFault extends CosignerError {}

export const NAMES_A_LEDGER =
  '"state" names a ledger, or a copy of one. Correct "state", or move that file away';
export const NAMES_NO_LEDGER = '"ledger" names a state or a backup. A ledger needs a place of its own';

export function backupError(): CosignerError {
  const advice =
    'Run "cosigner state restore" if there is a ledger, or else "cosigner state recover --accept"';
  return new CosignerError('held', `this state signs nothing: it is a backup. ${advice}`);
}

export function heldError(head: Head | undefined): CosignerError {
  const reason = !head?.hold
    ? 'after a recovery'
    : head.hold.kind === 'disputed'
      ? 'because the state and the ledger disagreed about it'
      : `because our cosignature on size ${head.hold.size} was forgotten`;
  const until = 'until the operator runs "cosigner state recover FILE" or "cosigner state release"';
  return new CosignerError('held', `this log is held ${reason}, ${until}`);
}

export function damagedHead(): CosignerError {
  return new CosignerError('held', 'a stored tree is damaged. Run "cosigner doctor"');
}

export const LOST_LEDGER =
  'If the state is the latest, run "cosigner state ledger PLACE --lost", and otherwise "cosigner state recover --accept"';

export function missingLedger(finding: string): CosignerError {
  const cause = `${finding}. Put it back if you have it, or else replace it. ${LOST_LEDGER}`;
  return new LedgerFault('held', 'the ledger is missing', { cause });
}

/** Says why there is no ledger that counts for a state which names one. */
export function noLedger(state: Identity, found: Pick<Rows, 'header' | 'old'> | undefined): CosignerError {
  if (found?.header) return wrongLedger(state, found.header);
  return missingLedger(
    !found
      ? 'this process has not been given one'
      : found.old
        ? 'an older one is in its place'
        : 'it is empty',
  );
}

/** Says why a store that is not the state's ledger is refused. Any other ledger lacks what was signed since. */
export function wrongLedger(state: Identity, { label, identity }: Header): CosignerError {
  if (label?.kind !== 'ledger') return misconfigured(NAMES_NO_LEDGER);
  if (!isRelated(state, identity)) {
    return misconfigured(
      `the ledger belongs to another state, of ${quote(identity.name)}. Name this state's own in "ledger"`,
    );
  }
  const isRetired = knowsLedgerOf(state, identity);
  const { ledger, halt } = isRetired ? identity : state;
  const place = ledger === 'none' ? ledger : ledger?.place;
  const named = place === undefined ? 'the state names no other place' : `its ledger is ${place}`;
  const cause =
    halt?.kind === 'retired'
      ? 'a recovery has retired it. If that was interrupted, run "cosigner state recover --accept" again'
      : isRetired
        ? `${named}. If "cosigner state ledger" was interrupted, run it again`
        : `${named}. If an older one has been put in that place, the right one is lost. ${LOST_LEDGER}`;
  const message = 'this ledger is not the one that the state uses now. Correct "ledger", and restart';
  return new LedgerFault('held', message, { cause });
}

export function refusalFor(
  verdict: Verdict,
  records: readonly AnchorRecord[],
  name: string,
  shared = false,
): CosignerError {
  if (verdict === 'behind' || verdict === 'foreign') return haltedError({ kind: verdict });
  if (verdict === 'misnamed') return secondName(records, name);
  if (verdict === 'taken')
    return misconfigured(
      'the anchor shows that a key belongs to another state. Use that state, or another key',
    );
  // A slip in the config looks like a loss, so this stops only the process that cannot find the anchor.
  return new CosignerError(
    'held',
    shared
      ? 'this instance has no anchor for the shared state. Run "cosigner init --join"'
      : `this state signs nothing: it has lost its anchor. Check "anchor". ${LOST_ANCHOR}`,
  );
}

export const LOST_ANCHOR =
  'If it is gone for good, run "cosigner state anchor PLACE --lost", or without a ledger "cosigner state recover --accept"';

export function secondName(records: readonly AnchorRecord[], name: string): CosignerError {
  const other = records.find((record) => record.name !== name)?.name ?? '';
  const slip = records.some(({ signed }) => signed)
    ? ''
    : '. If the other name was a mistake, run init with --unused-key';
  return misconfigured(
    `the anchor shows that a key already serves as ${quote(other)}. An Ed25519 cosignature does not ` +
      `cover the name, so one key has one name: give ${quote(name)} keys of its own${slip}`,
  );
}

export function anchorMoved(): CosignerError {
  return new AnchorFault(
    'held',
    'the anchor has been moved, and this process signs nothing until it is restarted',
  );
}
