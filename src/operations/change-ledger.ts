// `state ledger` adds, replaces or removes the ledger of a state.

import { checkState } from '../state/start.ts';
import { type Config, placeIn } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { chooseAnchor } from '../service/anchor.ts';
import { findLedger, makeLedger, makeLedgerFolder, peekLedger } from '../service/ledger.ts';
import { misconfigured } from '../errors.ts';
import { describePlace, ledgerPlace } from '../service/ledger-place.ts';
import { storedHeader, withState } from '../service/open.ts';
import { Anchor } from '../state/anchor.ts';
import { checkRunning, ledgerOf } from '../state/identity.ts';
import { isRelated } from '../state/ledger.ts';
import { retireLedger } from '../state/repair.ts';
import { Replica } from '../state/replica.ts';
import { untilSwapped } from '../state/retry.ts';
import type { State, StateOptions } from '../state/state.ts';
import { fillLedger } from '../state/upgrade.ts';
import type { LedgerName } from '../store/store.ts';
import { interference } from './copy.ts';

type Options = Pick<StateOptions, 'onEvent'>;

/** `ledger` is written as in a config. After a failure at any step, running this again finishes the change. */
export async function changeLedger(
  config: Config,
  keys: readonly OwnKey[],
  ledger: string,
  options: Options = {},
): Promise<void> {
  const settings = await chooseAnchor(config, keys);
  const anchorOf = (state: State): Anchor | undefined => settings && new Anchor(state, keys, settings);
  const current = await currentLedger(config, ledger);
  const place = ledger === 'none' ? undefined : placeIn(config, ledger);

  await withState(
    { ...config, ledger: current },
    async (state) => {
      checkRunning((await state.read()).header.identity);
      await anchorOf(state)?.check();
      if (place !== undefined && place !== current) await checkNotACopy(config, state, place);
      makeLedgerFolder(place);
      const made = place === undefined ? undefined : await makeLedger(config, place);
      await switchLedger(state, made).finally(() => made?.store.close());
    },
    options,
  );
  await withState({ ...config, ledger }, async (state) => {
    // An earlier attempt may have stopped before it marked the config's old ledger as retired.
    await markFormer(config, state);
    const anchor = anchorOf(state);
    await checkState({ state, anchor }).finally(() => anchor?.close());
  });
}

/** A copy has the ledger's id, so a process that still used the original would never learn that it was retired. */
async function checkNotACopy(config: Config, state: State, place: string): Promise<void> {
  const id = (await peekLedger(config, place))?.ledgerId;
  if (id === undefined || id !== (await state.replicas.ledger?.header())?.ledgerId) return;
  throw misconfigured(
    `${describePlace(place)} is a copy of the ledger. Name a place that is empty, and this command fills it. ` +
      'If it is the ledger itself under another name, change "ledger" in the config instead',
  );
}

/** Fills the new ledger, makes the state name it, and marks the old one so that it cannot serve again. */
export async function switchLedger(
  state: State,
  made: Parameters<typeof fillLedger>[1] | undefined,
): Promise<void> {
  const { id } = (await state.read()).header.identity;
  const { state: own, ledger: old } = state.replicas;
  const ledger: LedgerName | 'none' = made ? await fillLedger(own, made) : 'none';
  await untilSwapped(async () => {
    const { header } = await state.read();
    const { identity } = header;
    if (identity.id !== id) throw interference();
    if (JSON.stringify(identity.ledger) === JSON.stringify(ledger)) return true;
    return own.commit(header, { identity: { ...identity, ledger, revision: identity.revision + 1 } });
  });
  if (old) await retireLedger(own, old);
}

/**
 * Finds the ledger that the state uses now. The config may already name the next one, or still name the previous one.
 */
async function currentLedger(config: Config, next: string): Promise<string> {
  const identity = (await storedHeader(config))?.identity;
  const named = identity && ledgerOf(identity);
  const configured = ledgerPlace(config, identity);
  const candidates = [configured, next === 'none' ? undefined : placeIn(config, next), named?.place];
  for (const place of candidates.filter((candidate) => candidate !== undefined)) {
    const header = await peekLedger(config, place).catch(() => undefined);
    const serves = named
      ? header?.ledgerId === named.id
      : header && identity && isRelated(identity, header.identity);
    if (serves) return place;
  }
  return named ? (named.place ?? configured ?? 'none') : 'none';
}

async function markFormer(config: Config, state: State): Promise<void> {
  const { identity } = (await state.read()).header;
  const place = ledgerPlace(config, identity);
  const store = place === undefined ? undefined : await findLedger(config, place).catch(() => undefined);
  if (!store) return;
  try {
    const former = new Replica('ledger', store);
    const header = await former.header();
    if (header?.ledgerId !== undefined && isRelated(identity, header.identity))
      await retireLedger(state.replicas.state, former);
  } finally {
    await store.close();
  }
}
