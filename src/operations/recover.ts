// `state recover --accept` resumes from whatever is left of a state, its ledger and its anchor, with every log held.

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Config, placeIn, roleOf, statePath } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { followLink } from '../files.ts';
import { KeyType } from '../formats/vkey.ts';
import { anchorPath, chooseAnchor, possiblePlaces } from '../service/anchor.ts';
import { makeLedgerFolder, nameLedger } from '../service/ledger.ts';
import { ledgerPlace } from '../service/ledger-place.ts';
import { statePlace, withState } from '../service/open.ts';
import { findStore, openStore } from '../service/stores.ts';
import { type PlacedRecord, readRecords } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import { isLiveLedger } from '../state/compare.ts';
import { checkName, checkRole, isRelated, ledgerOf } from '../state/identity.ts';
import { fixedLedger, type StateOptions } from '../state/options.ts';
import { LedgerFault, NAMES_A_LEDGER, NAMES_NO_LEDGER, secondName, wrongLedger } from '../state/refusals.ts';
import { Replica } from '../state/replica.ts';
import { Replicas } from '../state/replicas.ts';
import { checkState } from '../state/start.ts';
import type { State } from '../state/state.ts';
import { isDamage } from '../store/format.ts';
import { inMemory } from '../store/memory.ts';
import { isPostgresUrl } from '../store/postgres/url.ts';
import { moveAside } from '../store/sqlite-file.ts';
import type { Identity } from '../store/store.ts';
import { acceptState } from './accept.ts';
import { copyAsBackup } from './backup.ts';
import { setAsideIfCorrupt } from './change-anchor.ts';
import { type Candidate, samePlace, withLedgers } from './ledgers.ts';
import { writeNewFile } from './new-file.ts';

interface Options extends Pick<StateOptions, 'onEvent' | 'clock'> {
  /** The ledger's new place as the config would have it, for when its old place is gone. */
  readonly newLedger?: string | undefined;
  /** Keys that have signed a checkpoint which the recovery was given. */
  readonly signers?: readonly OwnKey[];
  /** This is called with the new path of each file that is corrupt or replaced. Such files are never deleted. */
  readonly onSetAside?: (path: string) => void;
  /** Runs on the recovered state, before that is closed. */
  readonly afterwards?: (state: State) => Promise<void>;
}

/** Recovers the state and holds every log. Every check that can refuse runs before the state is changed. */
export async function accept(config: Config, keys: readonly OwnKey[], options: Options = {}): Promise<void> {
  const { newLedger, onEvent, onSetAside, clock = Date.now } = options;
  const setAside = (path: string, reason: 'damaged' | 'replaced'): void => {
    const aside = moveAside(followLink(path), reason);
    onSetAside?.(aside);
  };
  const records = await readAnchor(config, keys, onSetAside);
  let own = await openIntact(config, (path) => setAside(path, 'damaged'));
  try {
    const top = (await own?.read()) ?? { header: undefined, old: undefined };
    if (top.header?.label?.kind === 'ledger') throw misconfigured(NAMES_A_LEDGER);
    const identity = (top.header ?? top.old)?.identity;
    const oldPlace = ledgerPlace(config, identity);
    config = { ...config, ledger: newLedger ?? oldPlace ?? 'none' };
    const place = ledgerPlace(config);

    const replaced = await withLedgers(
      { ...config, ledger: oldPlace ?? 'none' },
      identity,
      place,
      async (found) => {
        const isReplaced = newLedger !== undefined;
        for (const { place: at, error } of found) {
          if (error && !isPostgresUrl(at) && isDamage(error)) setAside(at, 'damaged');
          // A ledger that cannot be reached may come back, unless the operator says that its place is gone.
          else if (error && (samePlace(at, place) || !isReplaced || !(error instanceof LedgerFault)))
            throw error;
        }
        await upgradeAll(config.name, own, found, isReplaced, onEvent);
        const state = (await own?.read())?.header?.identity;
        const ledgers = await usableLedgers(config.name, state, found, place, isReplaced);
        if (isReplaced) makeLedgerFolder(place);
        own ??= new Replica('state', await openStore(statePlace(config), true));
        // Cosignatures carry whole seconds, so the recovery waits for the next one to be later than all that it explains.
        await sleep(1000 - (clock() % 1000));
        const ledger =
          place === undefined ? 'none' : { ...nameLedger(config, place), unfilled: true as const };
        const freed = [...ownLogKeys(config, keys), ...(options.signers ?? [])];
        const acceptance = {
          name: config.name,
          role: roleOf(config),
          keys,
          freed,
          records,
          ledger,
          onEvent,
          clock,
        } as const;
        const parted = await acceptState(own, ledgers, acceptance);
        // Only the ledger in the next one's place would be overwritten.
        const original = found.find(
          ({ replica, place: at }) => replica && parted.includes(replica) && samePlace(at, place),
        );
        if (!original?.replica || !isPostgresUrl(original.place)) return original?.place;
        const path = join(dirname(config.file), `ledger.replaced-${Date.now()}`);
        await writeNewFile(path, (to) => copyAsBackup(original.replica as Replica, to));
        onSetAside?.(path);
        return undefined;
      },
    );
    if (replaced !== undefined) setAside(replaced, 'replaced');
  } finally {
    await own?.store.close();
  }

  const settings = await chooseAnchor(config, keys);
  const resume = async (state: State): Promise<void> => {
    const anchor = new Anchor(state, keys, settings);
    try {
      await checkState({ state, anchor });
      await options.afterwards?.(state);
    } finally {
      await anchor.close();
    }
  };
  await withState(config, resume, { onEvent, clock });
}

/** A file that is corrupt is set aside, and then counts as lost. */
async function openIntact(config: Config, setAside: (path: string) => void): Promise<Replica | undefined> {
  let replica: Replica | undefined;
  try {
    const store = await findStore(statePlace(config));
    replica = store && new Replica('state', store);
    await replica?.audit();
    return replica;
  } catch (error) {
    await replica?.store.close();
    if (statePath(config) === undefined || !isDamage(error)) throw error;
    setAside(placeIn(config, config.state));
    return undefined;
  }
}

/** Copies of an earlier format are upgraded as they are, since the recovery then holds every log. */
async function upgradeAll(
  name: string,
  own: Replica | undefined,
  found: readonly Candidate[],
  isReplaced: boolean,
  onEvent: Options['onEvent'],
): Promise<void> {
  const ledger = found.find(({ header, old }) => header ?? old);
  if (!ledger?.old && !(await own?.read())?.old) return;
  const { upgrade } = await import('../upgrade/upgrade.ts');
  const run = async (other: Replica | undefined): Promise<void> => {
    const replicas = new Replicas(own?.store ?? inMemory(), name, {
      ledger: fixedLedger(other?.store),
      onEvent,
    });
    while (await upgrade(replicas, { withoutLedger: true, withoutTrees: true }));
  };
  await run(ledger?.replica).catch((error: unknown) =>
    isReplaced ? run(undefined) : Promise.reject(error as Error),
  );
}

/** The ledgers that this state has had. Another's is an error, unless it is being replaced, and so is a missing successor. */
async function usableLedgers(
  name: string,
  state: Identity | undefined,
  found: readonly Candidate[],
  next: string | undefined,
  isReplaced: boolean,
): Promise<Replica[]> {
  const usable: Replica[] = [];
  for (const [position, { replica, place }] of found.entries()) {
    const { header, old } = (await replica?.read()) ?? {};
    const isNext = samePlace(place, next);
    if (old && old.ledgerId === undefined && isNext) throw misconfigured(NAMES_NO_LEDGER);
    if (!replica || !header) continue;
    try {
      state ??= header.identity;
      if (header.label?.kind !== 'ledger' || !isRelated(state, header.identity))
        throw wrongLedger(state, header);
      checkName(header.identity, name);
      const successor = isLiveLedger(header) ? undefined : ledgerOf(header.identity)?.place;
      const isFollowed =
        successor === undefined || found.some((other) => other.header && samePlace(other.place, successor));
      if (!isFollowed && !isReplaced && state.ledgerIds.length < header.identity.ledgerIds.length)
        throw wrongLedger(state, header);
      usable.push(replica);
    } catch (error) {
      if (isNext || (position === 0 && !isReplaced)) throw error;
    }
  }
  return usable;
}

/** No import can account for a key that signs only own logs, and the hold covers all that it has signed. */
function ownLogKeys({ logs, logLists }: Config, keys: readonly OwnKey[]): OwnKey[] {
  const onlyOwnLogs = logs.length > 0 && logs.every(({ own }) => own) && logLists.length === 0;
  return keys.filter(({ type }) => onlyOwnLogs || type === KeyType.ed25519);
}

async function readAnchor(
  config: Config,
  keys: readonly OwnKey[],
  onSetAside: Options['onSetAside'],
): Promise<PlacedRecord[]> {
  // An anchor created under an unmounted volume would later be hidden by the real one, which has no record of the recovery.
  const folder = dirname(anchorPath(config));
  if (!existsSync(folder)) {
    const cause = `there is no folder ${folder}. Mount its volume, or make the folder if that is gone for good`;
    throw new CosignerError('unavailable', 'the anchor is unavailable', { cause });
  }
  const aside = await setAsideIfCorrupt(anchorPath(config));
  if (aside !== undefined) onSetAside?.(aside);
  const records = (await readRecords(await possiblePlaces(config, keys), keys)).filter(
    ({ isOurs }) => isOurs,
  );
  if (records.some(({ name, signed }) => signed && name !== config.name))
    throw secondName(records, config.name);
  for (const record of records) if (record.signed) checkRole(record, roleOf(config));
  return records;
}
