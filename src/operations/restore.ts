// `state restore` rebuilds a lost, corrupt or outdated state from its ledger.

import { chmodSync, copyFileSync, existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { type Config, statePath } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, explain, misconfigured } from '../errors.ts';
import { fileError, followLink } from '../files.ts';
import { chooseAnchor } from '../service/anchor.ts';
import { findLedger } from '../service/ledger.ts';
import { describePlace, ledgerPlace } from '../service/ledger-place.ts';
import { statePlace, upgrade, withState } from '../service/open.ts';
import { findStore, openStore } from '../service/stores.ts';
import { type AnchorRecord, readRecords } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import { isLedgerOf, isLiveLedger, type Side } from '../state/compare.ts';
import { copy } from '../state/copy.ts';
import { type Found, isBeyond, reasonOfHold, rememberAll } from '../state/forgotten.ts';
import { isSound } from '../state/head.ts';
import { checkName, checkRunning, descendsFrom, isRelated } from '../state/identity.ts';
import { contains, positionOf } from '../state/journal.ts';
import { fixedLedger, type StateOptions } from '../state/options.ts';
import { reasonsOfHolds } from '../state/reconcile.ts';
import { describeHalt, refusalFor, wrongLedger } from '../state/refusals.ts';
import { Replica } from '../state/replica.ts';
import { Replicas } from '../state/replicas.ts';
import { retryOnConflict } from '../state/retry.ts';
import { accountsFor, judge, rollbackOf } from '../state/rollback.ts';
import { checkState } from '../state/start.ts';
import type { State } from '../state/state.ts';
import { isDamage } from '../store/format.ts';
import { inMemory } from '../store/memory.ts';
import { inSqlite } from '../store/sqlite.ts';
import { moveAside } from '../store/sqlite-file.ts';
import type { Head, Header } from '../store/store.ts';
import { copyEvidence } from './backup.ts';
import { withCleanUp, writeNewFile } from './new-file.ts';

export interface Restored {
  readonly trees: number;
  /** Where the old state's file is now. */
  readonly aside: string | undefined;
  /** Why not all of the old state could be read. */
  readonly damage: string | undefined;
}

type Options = Pick<StateOptions, 'onEvent'>;

export function restore(
  config: Config,
  keys: readonly OwnKey[],
  file: string | undefined,
  options: Options = {},
): Promise<Restored> {
  if (file === undefined) return restoreWith(config, keys, undefined, options);
  const folder = mkdtempSync(join(tmpdir(), 'cosigner-restore-'));
  const cleanUp = (): void => rmSync(folder, { recursive: true, force: true });
  return withCleanUp(cleanUp, async () => {
    const opened = openBackup(file, join(folder, 'backup.db'));
    try {
      const isOld = (await opened.read()).old !== undefined;
      const backup = isOld ? await (await import('../upgrade/upgrade.ts')).convertBackup(opened) : opened;
      return await restoreWith(
        config,
        keys,
        { replica: backup, header: await backup.header(), file },
        options,
      );
    } finally {
      await opened.store.close();
    }
  });
}

interface Backup {
  readonly replica: Replica;
  readonly header: Header;
  readonly file: string;
}

/** Nothing changes unless the result agrees with the anchor, or the backup shows that both copies have gone back. */
async function restoreWith(
  config: Config,
  keys: readonly OwnKey[],
  backup: Backup | undefined,
  { onEvent }: Options,
): Promise<Restored> {
  const settings = await chooseAnchor(config, keys);
  const path = statePath(config);
  let damage: string | undefined;
  /** Records corruption instead of failing, because the rest of the old state is still worth reading. */
  const despiteDamage = <T>(reading: Promise<T>): Promise<T | undefined> =>
    reading.catch((error: unknown) => {
      if (path === undefined || !isDamage(error)) throw error;
      damage = explain(error);
      return undefined;
    });
  const oldStore = await despiteDamage(findStore(statePlace(config)));
  let old = oldStore && new Replica('state', oldStore);
  let ledger: Replica | undefined;
  let aside: string | undefined;
  try {
    const top = old && (await despiteDamage(old.read()));
    const identity = (top?.header ?? top?.old)?.identity;
    const place = ledgerPlace(config, identity ?? backup?.header.identity);
    const store = place === undefined ? undefined : await findLedger(config, place);
    ledger = store && new Replica('ledger', store);
    const found = await ledger?.read();
    const isIntact = old && identity && (await despiteDamage(old.audit()));
    if (!ledger || !(found?.header ?? found?.old)) {
      // What a backup shows must not be lost, even if there is nothing to restore from.
      if (backup && isIntact)
        await withState(config, (state) => learnFrom(state, backup), { onEvent }).catch(unlessRefusal);
      throw withoutLedger(place);
    }
    if (top?.old ?? found.old) {
      const replicas = new Replicas(isIntact && old ? old.store : inMemory(), config.name, {
        ledger: fixedLedger(store),
        onEvent,
      });
      replicas.readAnchor = () => readRecords(settings.places, keys);
      while (await upgrade(replicas));
    }
    config = { ...config, ledger: place };

    const records = await readRecords(settings.places, keys);
    const header = old && (await despiteDamage(old.read()))?.header;
    const state = old && header && { replica: old, header };
    const source = await chooseSource(config.name, ledger, state, damage === undefined, records, backup);
    const verdict = judge(records, source);
    if (settings.places.length > 0 && ['lost', 'taken', 'misnamed'].includes(verdict))
      throw refusalFor(verdict, records, config.name, settings.shared);
    const remembered =
      source.replica === ledger && old && header ? await despiteDamage(reasonsOfHolds(old)) : [];
    const fill = async (to: Replica): Promise<void> => {
      const onTop = rememberAll(remembered ?? [], Date.now());
      if (to !== source.replica)
        await retryOnConflict(async () =>
          copy(source.replica, to, {
            source: await source.replica.header(),
            target: await to.read(),
            isWhole: true,
            onTop,
          }),
        );
      if (old && identity && to !== old) await despiteDamage(copyEvidence(old, to));
      if (backup) await copyEvidence(backup.replica, to);
    };
    // A database is brought up to date where it is. A file is replaced by a new one, and set aside.
    if (path === undefined)
      await fill((old ??= new Replica('state', await openStore(statePlace(config), true))));
    else {
      const file = followLink(path);
      mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
      aside = await writeNewFile(file, async (to) => {
        await fill(to);
        await old?.store.close();
        const existed = existsSync(file);
        // Journals that were left without their database would otherwise be applied to the new one.
        const moved = moveAside(file, 'replaced');
        return existed ? moved : undefined;
      });
    }
  } finally {
    await old?.store.close();
    await ledger?.store.close();
  }

  const finish = async (state: State): Promise<number> => {
    const anchor = new Anchor(state, keys, settings);
    if (backup) await learnFrom(state, backup);
    await checkState({ state, anchor }).finally(() => anchor.close());
    return (await state.use((store) => store.heads())).length;
  };
  return { trees: await withState(config, finish, { onEvent }), aside, damage };
}

function unlessRefusal(error: unknown): void {
  if (!(error instanceof CosignerError)) throw error;
}

/** The ledger, unless the old state is intact and has gone further. Throws if that copy would not sign. */
export async function chooseSource(
  name: string,
  ledger: Replica,
  state: Pick<Side, 'replica' | 'header'> | undefined,
  isReadable: boolean,
  records: readonly AnchorRecord[],
  backup: Backup | undefined,
): Promise<Side> {
  const header = await ledger.header();
  const own = state?.header.identity ?? header.identity;
  if (own.halt?.kind === 'moved') checkRunning(own);
  checkName(header.identity, name);
  // A state that the ledger's has replaced may be restored, although rule 3 would never touch it.
  const isReplaced = own.id !== header.identity.id && descendsFrom(header.identity, own.id);
  if (
    !isLedgerOf(own, header) &&
    !(isLiveLedger(header) && (isReplaced || (state?.header.label && isRelated(own, header.identity))))
  )
    throw wrongLedger(own, header);
  if (backup && !isRelated(header.identity, backup.header.identity))
    throw misconfigured(`${backup.file} is a backup of another state`);

  const isAhead =
    state &&
    isReadable &&
    !state.header.label &&
    state.header.hash !== header.hash &&
    contains(await state.replica.read({ entries: [header.index] }), positionOf(header)) &&
    !(await state.replica.audit()).isFlawed;
  const replica = isAhead ? state.replica : ledger;
  if ((await replica.audit()).lacksTrees) throw replica.damaged();
  const known = [state?.header.confirmed, backup?.header.confirmed];
  const rows = await replica.read({
    entries: [...records, ...known].map((position) => position?.index ?? 1),
  });
  const source = { ...rows, header: rows.header as Header, replica };
  const halt = rollbackOf(source, records, [state?.header.confirmed]) ?? source.header.identity.halt;
  // A backup that knows more is always taken note of, even though the state then halts.
  if (!halt || (backup && (await forgottenIn(backup.replica, replica)).length > 0)) return source;
  throw new CosignerError(
    'held',
    `nothing was restored, because the result would not sign: ${describeHalt(halt)}. Run "cosigner state recover --accept"`,
  );
}

/** Raises each head that the backup has a larger tree for, and halts the state if it lacks the backup's position. */
export async function learnFrom(
  state: State,
  { replica, header }: Pick<Backup, 'replica' | 'header'>,
): Promise<void> {
  if (!isRelated((await state.read()).header.identity, header.identity)) return;
  for (const found of await forgottenIn(replica, state.replicas.state)) await state.remember(found);
  const { confirmed } = header;
  if (!confirmed || accountsFor(await state.replicas.state.read({ entries: [confirmed.index] }), confirmed))
    return;
  const halt = { kind: 'rolled back' } as const;
  await state.amend('halted', (now) => ({ ...now, halt: now.halt ?? halt }), {
    reason: 'a backup has entries that the journal lacks',
  });
}

async function forgottenIn(backup: Replica, journal: Replica): Promise<Found[]> {
  const found: Found[] = [];
  await backup.use((store) =>
    store.snapshot(async (snapshot) => {
      for await (const { heads = new Map<string, Head>() } of snapshot.pages('heads')) {
        const known = (await journal.read({ heads: [...heads.keys()] })).heads;
        for (const [hash, head] of heads) {
          if (head.pending || head.hold?.kind === 'disputed' || !isSound(head, { hash })) continue;
          found.push(
            ...[{ ...head, isLogSigned: true }, ...reasonOfHold(head)].filter((each) =>
              isBeyond(each, known.get(hash)),
            ),
          );
        }
      }
    }),
  );
  return found;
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
function openBackup(file: string, spare: string): Replica {
  for (const suffix of existsSync(`${file}-wal`) ? ['', '-wal'] : ['']) {
    try {
      copyFileSync(file + suffix, spare + suffix);
      chmodSync(spare + suffix, 0o600);
    } catch (error) {
      throw fileError('read', file + suffix, error);
    }
  }
  try {
    return new Replica('state', inSqlite(spare));
  } catch (error) {
    const { cause } = error as Error;
    throw misconfigured(
      `${file} is no backup that this release can read${cause ? `: ${explain(cause)}` : ''}`,
    );
  }
}
