// `state recover --accept`: going on from whatever is left of a state, its ledger and its anchor, with every log held.

import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { type Config, statePath } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError } from '../errors.ts';
import { followLink } from '../files.ts';
import { KeyType, type Vkey } from '../formats/vkey.ts';
import { anchorPath, chooseAnchor, possiblePlaces } from '../service/anchor.ts';
import { findLedger, makeLedgerFolder, peekLedger } from '../service/ledger.ts';
import { ledgerPlace } from '../service/ledger-place.ts';
import { storedHeader, withState } from '../service/open.ts';
import { Anchor, secondName } from '../state/anchor.ts';
import { readRecords } from '../state/anchor-places.ts';
import { checkName, newIdentity, newKeys, randomId, successor, withKeys } from '../state/identity.ts';
import { checkLedger, checkRelated, mergeIdentity } from '../state/ledger.ts';
import { catchUp, seed } from '../state/repair.ts';
import { LedgerFault, Replica } from '../state/replica.ts';
import { untilSwapped } from '../state/retry.ts';
import type { State } from '../state/state.ts';
import { upgrade } from '../state/upgrade.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { isPostgresUrl } from '../store/postgres/url.ts';
import { moveAside } from '../store/sqlite-file.ts';
import { sqliteStore } from '../store/sqlite.ts';
import { isDamage, type Identity } from '../store/store.ts';

/**
 * `newLedger` is as the config would have it, and takes the place of a ledger whose own place is gone. Corrupt files
 * are renamed and not deleted: this gives their new paths.
 */
export async function accept(config: Config, keys: readonly OwnKey[], newLedger?: string): Promise<string[]> {
  const identity = (await storedHeader(config).catch(() => undefined))?.identity;
  const oldPlace = ledgerPlace(config, identity);
  const aside: string[] = [];
  if (oldPlace !== undefined && !isPostgresUrl(oldPlace))
    aside.push(...(await asideIfCorrupt(oldPlace, isDamaged)));
  const store = await (oldPlace === undefined ? undefined : findLedger(config, oldPlace))?.catch(
    (error: unknown) => {
      if (newLedger === undefined || !(error instanceof LedgerFault)) throw error;
      return undefined;
    },
  );
  try {
    const old =
      store &&
      (await usableLedger(new Replica('ledger', store), config.name, identity, newLedger !== undefined));
    const next = { ...config, ledger: newLedger ?? oldPlace ?? 'none' };
    await checkPlaces(next, identity ?? (await old?.header())?.identity);
    aside.push(
      ...(await asideIfCorrupt(anchorPath(config), async (path) => !(await anchorFile(path).list()))),
    );
    const records = await readRecords(await possiblePlaces(config, keys), keys);
    if (records.some(({ name, signed }) => signed && name !== config.name))
      throw secondName(records, config.name);
    const path = statePath(config);
    if (path !== undefined) aside.push(...(await asideIfCorrupt(path, isDamaged)));

    if (newLedger !== undefined) makeLedgerFolder(ledgerPlace(next));
    const settings = await chooseAnchor(config, keys);
    // No import can account for a key that signs only own logs, and the hold covers all that it has signed.
    const onlyOwnLogs =
      config.logs.length > 0 && config.logs.every(({ own }) => own) && config.logLists.length === 0;
    const freed = keys.filter(({ type }) => onlyOwnLogs || type === KeyType.ed25519);
    const replaced = records.map((record) => record.state);
    await withState(
      next,
      async (state) => {
        await acceptState(state, old, { keys, freed, replaced });
        if (settings) await new Anchor(state, keys, settings).update();
      },
      { create: true },
    );
    return aside;
  } finally {
    await store?.close();
  }
}

/** Finds what would stop the recovery half way, before anything has changed. */
async function checkPlaces(config: Config, identity: Identity | undefined): Promise<void> {
  // An anchor that was made below an unmounted volume would later be hidden by the real one, which knows nothing.
  const folder = dirname(anchorPath(config));
  if (!existsSync(folder)) {
    const cause = `there is no folder ${folder}. Mount its volume, or make the folder if that is gone for good`;
    throw new CosignerError('unavailable', 'the anchor is unavailable', { cause });
  }
  const place = ledgerPlace(config);
  const ledger = place === undefined ? undefined : await peekLedger(config, place);
  if (ledger) checkRelated(identity ?? newIdentity(config.name), ledger);
}

interface Acceptance {
  readonly keys: readonly Vkey[];
  /** Those of `keys` that no longer await an import. */
  readonly freed: readonly Vkey[];
  /** The ids of the states that the anchor names. */
  readonly replaced: readonly string[];
}

/** Repairs the state from its old ledger, gives it a new identity that holds every log, and then its next ledger. */
export async function acceptState(
  state: State,
  old: Replica | undefined,
  acceptance: Acceptance,
): Promise<void> {
  const own = state.replicas.state;
  if (old) {
    await seed((await old.read()).header, own);
    await catchUp(old, own);
  }
  await untilSwapped(async () => {
    const { header, revisions } = await own.use((store) => store.audit());
    const before = header?.identity ?? newIdentity(state.name);
    checkName(before, state.name);
    if (header) await own.read();
    return own.commit(header, { identity: recovered(before, acceptance), revisions });
  });
  // The new identity names no ledger yet, which retires the old one unless it is also the next.
  if (old) await catchUp(own, old);
  await upgrade(state, undefined);
}

function recovered(before: Identity, { keys, freed, replaced }: Acceptance): Identity {
  return {
    // The hold covers whatever a key has signed, so a new key does not have to await an import.
    ...successor(withKeys(before, keys, [...newKeys(before, keys), ...freed]), replaced),
    revision: before.revision + 1,
    continues: undefined,
    halt: undefined,
    movedTo: undefined,
    hold: randomId(),
    everHeld: true,
    // The anchor or the ledger may be the thing that was lost, and must not be missed before it is made again.
    anchored: undefined,
    ledger: undefined,
  };
}

/** The ledger, if the state can be repaired from it. Another's or a retired one is refused, unless it is replaced. */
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
    // If it knows of a later ledger, that one has more. A move or an unfinished recovery leaves it naming none.
    const later = state ? mergeIdentity(state, header.identity) : header.identity;
    if (later?.ledger !== undefined) checkLedger(header.identity, header);
    return ledger;
  } catch (error) {
    if (isReplaced) return undefined;
    throw error;
  }
}

async function asideIfCorrupt(path: string, check: (path: string) => Promise<boolean>): Promise<string[]> {
  return existsSync(path) && (await check(path).catch(isDamage))
    ? [moveAside(followLink(path), 'damaged')]
    : [];
}

async function isDamaged(path: string): Promise<boolean> {
  const store = sqliteStore(path, { create: true });
  try {
    return (await store.audit()).damage !== undefined;
  } finally {
    await store.close();
  }
}
