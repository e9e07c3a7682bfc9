// `state restore` rebuilds a lost, corrupt or outdated state from its ledger.

import { copyFileSync, chmodSync, existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { type Config, statePath } from '../config/load.ts';
import { checkState } from '../state/start.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, explain, misconfigured } from '../errors.ts';
import { fileError, followLink } from '../files.ts';
import { chooseAnchor } from '../service/anchor.ts';
import { findLedger } from '../service/ledger.ts';
import { describePlace, ledgerPlace } from '../service/ledger-place.ts';
import { statePlace, withState } from '../service/open.ts';
import { findStore, openStore } from '../service/stores.ts';
import { Anchor } from '../state/anchor.ts';
import { compareAnchor, refusalFor, viewOfReplicas } from '../state/anchor-compare.ts';
import { hasAllRows, incomplete } from '../state/audit.ts';
import { checkName, checkRunning } from '../state/identity.ts';
import { checkLedger, isRelated } from '../state/ledger.ts';
import { catchUp, seed } from '../state/repair.ts';
import { Replica } from '../state/replica.ts';
import { untilSwapped } from '../state/retry.ts';
import type { StateOptions } from '../state/state.ts';
import { memoryStore } from '../store/memory.ts';
import { moveAside } from '../store/sqlite-file.ts';
import { sqliteStore } from '../store/sqlite.ts';
import { isDamage, type Header, type Store } from '../store/store.ts';
import { writeNewFile } from './new-file.ts';

export interface Restored {
  readonly trees: number;
  /** Where the old state's file is now. */
  readonly aside: string | undefined;
  /** Why not all of the old state could be read. */
  readonly damage: string | undefined;
  /** The origins of the logs that are held, because the copies disagree about them. */
  readonly conflicts: readonly string[];
}

/** The result is built in memory first, so that nothing changes unless it agrees with the anchor. */
export async function restore(
  config: Config,
  keys: readonly OwnKey[],
  backupFile: string | undefined,
  options: Pick<StateOptions, 'onEvent'> = {},
): Promise<Restored> {
  const merged = new Replica('state', memoryStore());
  const conflicts: string[] = [];
  const closers: (() => Promise<void> | void)[] = [];
  const replica = (role: 'state' | 'ledger', store: Store): Replica => {
    closers.unshift(() => store.close());
    return new Replica(role, store);
  };
  let damage: string | undefined;
  /** Records corruption instead of failing, because the undamaged rows of the old state are still worth merging. */
  const despiteDamage = <T>(reading: Promise<T>): Promise<T | undefined> =>
    reading.catch((error: unknown) => {
      if (statePath(config) === undefined || !isDamage(error)) throw error;
      damage = explain((error as Error).cause);
      return undefined;
    });

  try {
    const oldStore = await despiteDamage(findStore(statePlace(config)));
    const old = oldStore && replica('state', oldStore);
    const oldHeader = old && (await despiteDamage(old.header()));
    if (oldHeader) checkNotMoved(oldHeader);
    const backup = backupFile === undefined ? undefined : replica('state', openBackup(backupFile, closers));
    const backupHeader = backup && (await backup.read()).header;

    const place = ledgerPlace(config, (oldHeader ?? backupHeader)?.identity);
    const store = place === undefined ? undefined : await findLedger(config, place);
    const ledger = store && replica('ledger', store);
    const header = await ledger?.header();
    if (!ledger || !header) throw withoutLedger(place);
    checkName(header.identity, config.name);
    checkLedger((oldHeader ?? header).identity, header);
    if (backupHeader && !isRelated(header.identity, backupHeader.identity))
      throw misconfigured(`${backupFile ?? ''} is a backup of another state`);
    if (!(await hasAllRows(ledger))) throw incomplete(ledger);

    await seed(header, merged);
    await merge(ledger, merged);
    if (old && oldHeader) conflicts.push(...((await despiteDamage(merge(old, merged))) ?? []));
    if (backup) conflicts.push(...(await merge(backup, merged)));
    await checkResult(config, keys, merged, ledger);
    config = { ...config, ledger: place };
  } finally {
    for (const close of closers) await close();
  }

  const aside = await install(config, merged);
  const settings = await chooseAnchor(config, keys);
  await withState(
    config,
    async (state) => {
      const anchor = settings && new Anchor(state, keys, settings);
      await checkState({ state, anchor }).finally(() => anchor?.close());
    },
    options,
  );
  return { trees: (await merged.use((store) => store.heads())).length, aside, damage, conflicts };
}

function checkNotMoved({ identity }: Header): void {
  if (identity.movedTo !== undefined) checkRunning(identity);
}

function withoutLedger(place: string | undefined): CosignerError {
  const where = place === undefined ? '' : ` at ${describePlace(place)}`;
  return new CosignerError(
    'held',
    `there is no ledger${where} to restore from. If it is elsewhere, name it in "ledger". Otherwise put a backup ` +
      'in place if you have one, and run "cosigner state recover --accept"',
  );
}

/** Opening a database writes to it, so this opens a copy. The backup may also be read-only. */
function openBackup(file: string, closers: (() => void)[]): Store {
  const folder = mkdtempSync(join(tmpdir(), 'cosigner-restore-'));
  closers.push(() => rmSync(folder, { recursive: true, force: true }));
  const copy = join(folder, 'backup.db');
  for (const suffix of existsSync(`${file}-wal`) ? ['', '-wal'] : ['']) {
    try {
      copyFileSync(file + suffix, copy + suffix);
      chmodSync(copy + suffix, 0o600);
    } catch (error) {
      throw fileError('read', file + suffix, error);
    }
  }
  try {
    return sqliteStore(copy);
  } catch (error) {
    const { cause } = error as Error;
    throw misconfigured(
      `${file} is no backup that this release can read${cause ? `: ${explain(cause)}` : ''}`,
    );
  }
}

/** Merges one copy's trees and evidence into the other. Returns the origins that the two disagree about. */
export async function merge(from: Replica, to: Replica): Promise<string[]> {
  const audited = await from.use((store) => store.audit());
  const isIntact = audited.damage === undefined && audited.revisions === audited.header?.revisions;
  const { conflicts } = await catchUp(from, to, isIntact);
  const slot = (entry: { origin: string; kind: string; slot: number }): string =>
    JSON.stringify([entry.origin, entry.kind, entry.slot]);
  const kept = new Set((await to.use((store) => store.evidence())).map(slot));
  const evidence = (await from.use((store) => store.evidence())).filter((entry) => !kept.has(slot(entry)));
  await untilSwapped(async () => to.commit((await to.read()).header, { evidence }));
  return conflicts;
}

async function checkResult(
  config: Config,
  keys: readonly OwnKey[],
  merged: Replica,
  ledger: Replica,
): Promise<void> {
  const { identity } = (await merged.read()).header;
  checkLedger(identity, (await ledger.read()).header);
  checkRunning(identity);
  const settings = await chooseAnchor(config, keys);
  const comparison = settings && (await compareAnchor(settings.places, keys, viewOfReplicas(merged, ledger)));
  const refusal = comparison && refusalFor(comparison, settings.shared);
  if (!refusal) return;
  if (refusal.halt === undefined) throw refusal.error;
  throw new CosignerError(
    'held',
    `nothing was restored, because the result would not sign: ${refusal.halt}. ` +
      'Give a later backup, or run "cosigner state recover --accept"',
  );
}

/** A file is replaced by a new one and set aside. A database is brought up to date where it is. */
async function install(config: Config, merged: Replica): Promise<string | undefined> {
  const fill = async (to: Replica): Promise<void> => {
    await seed((await merged.read()).header, to);
    await merge(merged, to);
  };
  const named = statePath(config);
  if (named === undefined) {
    const store = await openStore(statePlace(config), true);
    await fill(new Replica('state', store)).finally(() => store.close());
    return undefined;
  }
  const path = followLink(named);
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  return writeNewFile(path, async (to) => {
    await fill(to);
    const existed = existsSync(path);
    // Journals that were left without their database would otherwise be applied to the new one.
    const aside = moveAside(path, 'replaced');
    return existed ? aside : undefined;
  });
}
