// Lets `init` replace other states that the anchor or the ledger records for the same keys, if those never signed.

import type { Config } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { peekLedger } from '../service/ledger.ts';
import { describePlace, ledgerPlace } from '../service/ledger-place.ts';
import { storedTop, withState } from '../service/open.ts';
import { isLedgerOf } from '../state/compare.ts';
import type { Top } from '../state/copy.ts';
import { checkName, descendsFrom, hasSigned, successor } from '../state/identity.ts';
import type { StateOptions } from '../state/replicas.ts';
import { NAMES_NO_LEDGER, secondName } from '../state/refusals.ts';
import type { State } from '../state/state.ts';
import { findRecords } from './change-anchor.ts';
import { watchAnchor } from './steps.ts';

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

function isUsed({ header, old }: Top): boolean {
  return header ? hasSigned(header) : Boolean(old?.revisions) || old?.identity.everHeld === true;
}

/** Throws unless no conflicting state has ever signed and the operator has `vouched` for that. It creates nothing. */
export async function findUnused(
  config: Config,
  keys: readonly OwnKey[],
  vouched: boolean,
  onEvent: StateOptions['onEvent'],
): Promise<Unused> {
  // The anchor is read first, because another `init` writes it only after the state that it names.
  const records = await findRecords(config, keys);
  const { old } = await storedTop(config);
  const upgrade = (state: State): Promise<unknown> =>
    watchAnchor(config, state, keys).then(() => state.read());
  if (old) await withState(config, upgrade, { onEvent, name: old.identity.name });
  const { header: stored } = await storedTop(config);
  const place = ledgerPlace(config, stored?.identity);
  const ledger = place === undefined ? {} : await peekLedger(config, place);
  const { header } = ledger;
  const isLater = stored && header && isLedgerOf(stored.identity, header) && header.index > stored.index;
  const identity = (isLater ? header : stored)?.identity;

  const anySigned = isUsed({ header: stored }) || isUsed(ledger) || records.some(({ signed }) => signed);
  if (identity && (!vouched || anySigned)) checkName(identity, config.name);

  const others = records.filter(({ id }) => !identity || !descendsFrom(identity, id));
  const otherSigned = others.some(({ signed }) => signed);
  if (others[0] && (otherSigned || !vouched)) {
    if (others.some(({ name }) => name !== config.name)) throw secondName(others, config.name);
    const finding = `the anchor (${others[0].place.name}) shows that a key has been used with another state`;
    throw refusal(finding, otherSigned ? USED : UNUSED);
  }
  const ids = others.map(({ id }) => id);

  const there = header ?? ledger.old;
  if (place !== undefined && there && !stored) {
    if (header?.label?.kind !== 'ledger' && ledger.old?.ledgerId === undefined)
      throw misconfigured(NAMES_NO_LEDGER);
    const finding = `the ledger ${describePlace(place)} belongs to a state already`;
    if (isUsed(ledger))
      throw refusal(finding, 'Run "cosigner state restore", or give a new cosigner another ledger');
    if (!vouched) throw refusal(finding, UNUSED);
    ids.push(there.identity.id, ...(header?.identity.formerIds.map(({ id }) => id) ?? []));
  }
  return { ids, name: identity?.name ?? config.name };
}

/** Gives the state its name, and a new id that takes the place of the unused ones, so that none of those can sign again. */
export function replaceUnused(config: Config, { ids, name }: Unused, join: boolean): Promise<void> {
  const replace = async (state: State): Promise<void> => {
    if (!join) await state.create();
    await state.change(undefined, ({ header }) => ({
      kind: 'created',
      detail: { name: config.name, replaces: ids },
      identity: { ...successor(header, ids), name: config.name },
    }));
  };
  return withState(config, replace, { create: !join, name });
}
