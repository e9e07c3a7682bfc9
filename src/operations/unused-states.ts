// Decides whether `init` may replace other states that the anchor or the ledger records for the same keys.

import type { Config } from '../config/load.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { peekLedger } from '../service/ledger.ts';
import { describePlace, ledgerPlace } from '../service/ledger-place.ts';
import type { PlacedRecord } from '../state/anchor-record.ts';
import { isLedgerOf } from '../state/compare.ts';
import { checkName, descendsFrom, hasSigned } from '../state/identity.ts';
import { NAMES_NO_LEDGER, secondName } from '../state/refusals.ts';
import type { Header } from '../store/store.ts';

/** What the config's state must replace before it can use these keys under this name. */
export interface Unused {
  readonly ids: readonly string[];
  /** The name that the state has now. */
  readonly name: string;
}

const refusal = (finding: string, advice: string): CosignerError =>
  new CosignerError('held', `${finding}, and init does not wipe the slate. ${advice}`);

const USED =
  'Name that state in "state", run "cosigner state restore", or else run "cosigner state recover --accept"';
const UNUSED = 'If it has never signed, on any instance, run init again with --unused-key';

/** Throws unless no conflicting state has ever signed and the operator has `vouched` for that. It creates nothing. */
export async function findUnused(
  config: Config,
  records: readonly PlacedRecord[],
  stored: Header | undefined,
  vouched: boolean,
): Promise<Unused> {
  const place = ledgerPlace(config, stored?.identity);
  const { header: ledger, old } =
    place === undefined ? { header: undefined, old: undefined } : await peekLedger(config, place);
  const isLater = stored && ledger && isLedgerOf(stored.identity, ledger) && ledger.index > stored.index;
  const identity = (isLater ? ledger : stored)?.identity;

  const renames = identity !== undefined && identity.name !== config.name;
  const ledgerHasSigned = ledger
    ? hasSigned(ledger)
    : old !== undefined && (old.revisions > 0 || old.identity.everHeld === true);
  const ownHasSigned =
    (stored && hasSigned(stored)) || ledgerHasSigned || records.some(({ signed }) => signed);
  if (renames && (!vouched || ownHasSigned)) checkName(identity, config.name);

  const others = records.filter(({ id }) => !identity || !descendsFrom(identity, id));
  const finding = `the anchor (${others[0]?.place.name ?? ''}) shows that a key has been used with another state`;
  const misnamed = others.some(({ name }) => name !== config.name);
  if (others.some(({ signed }) => signed))
    throw misnamed ? secondName(others, config.name) : refusal(finding, USED);
  if (others.length > 0 && !vouched)
    throw misnamed ? secondName(others, config.name) : refusal(finding, UNUSED);
  const ids = others.map(({ id }) => id);

  const there = ledger ?? old;
  if (place !== undefined && there && !stored) {
    if (ledger ? ledger.label?.kind !== 'ledger' : old?.ledgerId === undefined)
      throw misconfigured(NAMES_NO_LEDGER);
    const found = `the ledger ${describePlace(place)} belongs to a state already`;
    if (ledgerHasSigned)
      throw refusal(found, 'Run "cosigner state restore", or give a new cosigner another ledger');
    if (!vouched) throw refusal(found, UNUSED);
    ids.push(there.identity.id, ...(ledger?.identity.formerIds.map(({ id }) => id) ?? []));
  }
  return { ids, name: identity?.name ?? config.name };
}
