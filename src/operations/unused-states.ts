// Decides whether `init` may replace other states that the anchor or the ledger records for the same keys.

import type { Config } from '../config/load.ts';
import { CosignerError } from '../errors.ts';
import { peekLedger } from '../service/ledger.ts';
import { describePlace, ledgerPlace } from '../service/ledger-place.ts';
import { secondName } from '../state/anchor-compare.ts';
import type { Found } from '../state/anchor-places.ts';
import { descendsFrom } from '../state/anchor-record.ts';
import { checkName, hasSigned, newIdentity, successor } from '../state/identity.ts';
import { checkRelated, isRelated, mergeIdentity } from '../state/ledger.ts';
import { untilSwapped } from '../state/retry.ts';
import type { State } from '../state/state.ts';
import type { Header, Identity } from '../store/store.ts';

/** What the config's state must replace before it can use these keys under this name. */
export interface Unused {
  readonly ids: readonly string[];
  readonly renames: boolean;
}

const refusal = (finding: string, advice: string): CosignerError =>
  new CosignerError('held', `${finding}, and init does not wipe the slate. ${advice}`);

const USED =
  'Name that state in "state", run "cosigner state restore", or else run "cosigner state recover --accept"';
const UNUSED = 'If it has never signed, on any instance, run init again with --unused-key';

/** Throws unless no conflicting state has ever signed and the operator has `vouched` for that. It creates nothing. */
export async function findUnused(
  config: Config,
  records: readonly Found[],
  stored: Header | undefined,
  vouched: boolean,
): Promise<Unused> {
  const place = ledgerPlace(config, stored?.identity);
  const ledger = place === undefined ? undefined : await peekLedger(config, place);
  const identity = latest(stored, ledger);

  const renames = identity !== undefined && identity.name !== config.name;
  const ownHasSigned =
    [stored, ledger].some((header) => header && hasSigned(header)) || records.some(({ signed }) => signed);
  if (renames && (!vouched || ownHasSigned)) checkName(identity, config.name);

  const others = records.filter((record) => !identity || !descendsFrom(identity, record));
  const finding = `the anchor (${others[0]?.place.name ?? ''}) shows that a key has been used with another state`;
  const misnamed = others.some(({ name }) => name !== config.name);
  if (others.some(({ signed }) => signed))
    throw misnamed ? secondName(others, config.name) : refusal(finding, USED);
  if (others.length > 0 && !vouched)
    throw misnamed ? secondName(others, config.name) : refusal(finding, UNUSED);
  const ids = others.map(({ state }) => state);

  if (place !== undefined && ledger && !stored) {
    checkRelated(ledger.identity, ledger);
    const found = `the ledger ${describePlace(place)} belongs to a state already`;
    if (hasSigned(ledger))
      throw refusal(found, 'Run "cosigner state restore", or give a new cosigner another ledger');
    if (!vouched) throw refusal(found, UNUSED);
    ids.push(ledger.identity.id, ...ledger.identity.formerIds);
  }
  return { ids, renames };
}

function latest(stored: Header | undefined, ledger: Header | undefined): Identity | undefined {
  if (!stored || !ledger || !isRelated(stored.identity, ledger.identity)) return stored?.identity;
  return mergeIdentity(stored.identity, ledger.identity) ?? stored.identity;
}

/** Gives the state a new id that descends from the unused ones, so that none of those can sign again. */
export async function replaceUnused(state: State, { ids, renames }: Unused): Promise<void> {
  if (ids.length === 0 && !renames) return;
  const own = state.replicas.state;
  await untilSwapped(async () => {
    const stored = await own.header();
    // Under its old name the state cannot be read with its ledger. The ledger follows the new id at the next read.
    const header = stored && !renames ? (await state.read()).header : stored;
    const before = header?.identity ?? newIdentity(state.name);
    return own.commit(header, {
      identity: { ...successor(before, ids), name: state.name, revision: before.revision + 1 },
    });
  });
}
