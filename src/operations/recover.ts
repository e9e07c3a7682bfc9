// `state recover --accept` resumes from whatever is left of a state, its ledger and its anchor, with every log held.

import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { type Config, placeIn, roleOf } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError } from '../errors.ts';
import { followLink } from '../files.ts';
import { KeyType } from '../formats/vkey.ts';
import { anchorPath, chooseAnchor, possiblePlaces } from '../service/anchor.ts';
import { findLedger, ledgerSource, makeLedgerFolder, peekLedger } from '../service/ledger.ts';
import { ledgerPlace } from '../service/ledger-place.ts';
import { openState, statePlace } from '../service/open.ts';
import { findStore } from '../service/stores.ts';
import { Anchor } from '../state/anchor.ts';
import { secondName } from '../state/anchor-compare.ts';
import { type Found, readRecords } from '../state/anchor-places.ts';
import { checkName, checkRole, newIdentity } from '../state/identity.ts';
import { checkLedger, checkRelated, mergeIdentity } from '../state/ledger.ts';
import { LedgerFault, Replica, type Role } from '../state/replica.ts';
import type { State, StateOptions } from '../state/state.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { isPostgresUrl } from '../store/postgres/url.ts';
import { moveAside } from '../store/sqlite-file.ts';
import { isDamage, type Identity, type Store } from '../store/store.ts';
import { acceptState } from './recover-state.ts';

interface Options extends Pick<StateOptions, 'onEvent'> {
  /** The ledger's new place as the config would have it, for when its old place is gone. */
  readonly newLedger?: string | undefined;
  /** This is called with the new path of each corrupt file. Such files are renamed, and never deleted. */
  readonly onSetAside?: (path: string) => void;
  /** Runs on the recovered state, before that is closed. */
  readonly afterwards?: (state: State) => Promise<void>;
}

/** Recovers the state and holds every log. Every check that can refuse runs before the state is changed. */
export async function accept(config: Config, keys: readonly OwnKey[], options: Options = {}): Promise<void> {
  const { newLedger, onEvent, onSetAside } = options;
  const opened: Store[] = [];
  const setAside = (path: string): void => {
    const aside = moveAside(followLink(path), 'damaged');
    onSetAside?.(aside);
  };
  /** A store that is corrupt is set aside, and then counts as lost. */
  async function openIntact(
    role: Role,
    place: string,
    open: () => Promise<Store | undefined>,
  ): Promise<Store | undefined> {
    let store: Store | undefined;
    try {
      store = await open();
      if (store) opened.push(store);
      const audit = store && (await new Replica(role, store).use((each) => each.audit()));
      if (audit?.damage === undefined) return store;
    } catch (error) {
      if (isPostgresUrl(place) || !isDamage(error)) throw error;
    }
    await store?.close();
    setAside(place);
    return undefined;
  }

  try {
    checkAnchorFolder(config);
    const records = await readAnchor(config, keys, setAside);
    const store = await openIntact('state', placeIn(config, config.state), () =>
      findStore(statePlace(config)),
    );
    const identity = store && (await new Replica('state', store).header())?.identity;
    const oldPlace = ledgerPlace(config, identity);
    const oldStore =
      oldPlace === undefined
        ? undefined
        : await openIntact('ledger', oldPlace, () => findLedger(config, oldPlace)).catch((error: unknown) => {
            // A ledger that cannot be reached may come back, unless the operator says that its place is gone.
            if (newLedger === undefined || !(error instanceof LedgerFault)) throw error;
            return undefined;
          });
    const old =
      oldStore &&
      (await usableLedger(new Replica('ledger', oldStore), config.name, identity, newLedger !== undefined));

    const next = { ...config, ledger: newLedger ?? oldPlace ?? 'none' };
    const place = ledgerPlace(next);
    const found = place === undefined ? undefined : await peekLedger(config, place);
    if (found) checkRelated(identity ?? (await old?.header())?.identity ?? newIdentity(config.name), found);
    if (newLedger !== undefined) makeLedgerFolder(place);

    const settings = await chooseAnchor(config, keys);
    const ledger = ledgerSource(next, place === oldPlace ? oldStore : undefined);
    const state = await openState(next, { create: true, store, ledger, onEvent });
    // The state now closes the two stores that it was given.
    opened.splice(0, Infinity, ...(oldStore && place !== oldPlace ? [oldStore] : []));
    const anchor = settings && new Anchor(state, keys, settings);
    try {
      await acceptState(state, old, {
        role: roleOf(config),
        keys,
        freed: ownLogKeys(config, keys),
        replaced: records.map((record) => record.state),
      });
      await anchor?.open();
      await options.afterwards?.(state);
    } finally {
      await anchor?.close();
      await state.close();
    }
  } finally {
    for (const store of opened) await store.close();
  }
}

/** No import can account for a key that signs only own logs, and the hold covers all that it has signed. */
function ownLogKeys({ logs, logLists }: Config, keys: readonly OwnKey[]): OwnKey[] {
  const onlyOwnLogs = logs.length > 0 && logs.every(({ own }) => own) && logLists.length === 0;
  return keys.filter(({ type }) => onlyOwnLogs || type === KeyType.ed25519);
}

async function readAnchor(
  config: Config,
  keys: readonly OwnKey[],
  setAside: (path: string) => void,
): Promise<Found[]> {
  const path = anchorPath(config);
  if ((await anchorFile(path).list().catch(isDamage)) === true) setAside(path);
  const records = await readRecords(await possiblePlaces(config, keys), keys);
  if (records.some(({ name, signed }) => signed && name !== config.name))
    throw secondName(records, config.name);
  for (const record of records) if (record.signed) checkRole(record, roleOf(config));
  return records;
}

/**
 * An anchor created under an unmounted volume would later be hidden by the real one, which has no record of the
 * recovery.
 */
function checkAnchorFolder(config: Config): void {
  const folder = dirname(anchorPath(config));
  if (existsSync(folder)) return;
  const cause = `there is no folder ${folder}. Mount its volume, or make the folder if that is gone for good`;
  throw new CosignerError('unavailable', 'the anchor is unavailable', { cause });
}

/**
 * Returns the ledger if it can repair the state. A retired ledger or another state's is an error, unless it is being
 * replaced.
 */
async function usableLedger(
  ledger: Replica,
  name: string,
  state: Identity | undefined,
  isReplaced: boolean,
): Promise<Replica | undefined> {
  const header = await ledger.header();
  if (!header) return undefined;
  try {
    checkName(header.identity, name);
    checkRelated(state ?? header.identity, header);
    // If a later ledger is named, that one has newer data. After a move or an unfinished recovery, none is named.
    const later = state ? mergeIdentity(state, header.identity) : header.identity;
    if (later?.ledger !== undefined) checkLedger(header.identity, header);
    return ledger;
  } catch (error) {
    if (isReplaced) return undefined;
    throw error;
  }
}
