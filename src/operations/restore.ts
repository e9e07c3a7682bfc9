// `state restore` rebuilds a lost, corrupt or outdated state from its ledger.

import { mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Config } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { followLink } from '../files.ts';
import { chooseAnchor } from '../service/anchor.ts';
import { describePlace } from '../service/ledger-place.ts';
import { statePlace, withState } from '../service/open.ts';
import { openStore } from '../service/stores.ts';
import { type AnchorRecord, readRecords } from '../state/anchor-record.ts';
import { isLedgerOf, isLiveLedger, type Side } from '../state/compare.ts';
import { copy } from '../state/copy.ts';
import { type Found, isBeyond, reasonOfHold, rememberAll } from '../state/forgotten.ts';
import { checkName, checkRunning, descendsFrom, isRelated } from '../state/identity.ts';
import { contains, holds, positionOf } from '../state/journal.ts';
import type { StateOptions } from '../state/replicas.ts';
import { reasonsOfHolds } from '../state/reconcile.ts';
import { refusalFor, wrongLedger } from '../state/refusals.ts';
import { describeHalt } from '../state/halts.ts';
import { Replica } from '../state/replica.ts';
import { retryOnConflict } from '../state/retry.ts';
import { accountsFor, judge, rollbackOf } from '../state/rollback.ts';
import type { State } from '../state/state.ts';
import { isDamage } from '../store/format.ts';
import { isPostgresUrl } from '../store/postgres/url.ts';
import { moveAside } from '../store/sqlite-file.ts';
import type { Header } from '../store/store.ts';
import { type Backup, copyEvidence, withBackup } from './backup.ts';
import { type Copies, type Copy, upgradeCopies, withCopies } from './copies.ts';
import { writeNewFile } from './new-file.ts';
import { pairHeads, resume } from './steps.ts';

export interface Restored {
  readonly trees: number;
  /** Where the old state's file is now. */
  readonly aside: string | undefined;
  /** Whether the old state was corrupt, so that not all of it could be read. */
  readonly wasCorrupt: boolean;
}

/** Nothing changes unless the result agrees with the anchor, or the backup shows that both copies have gone back. */
export async function restore(
  config: Config,
  keys: readonly OwnKey[],
  file: string | undefined,
  { onEvent }: Pick<StateOptions, 'onEvent'> = {},
): Promise<Restored> {
  const { places, shared } = await chooseAnchor(config, keys);

  async function rebuild(
    { state, configured: ledger }: Copies,
    backup: Backup | undefined,
  ): Promise<Restored> {
    const learn = async (from: Config): Promise<void> =>
      backup && withState(from, (opened) => learnFrom(opened, backup), { onEvent });
    if (ledger?.error) throw ledger.error;
    if (!ledger?.replica || !(ledger.header ?? ledger.old)) {
      // What a backup shows must not be lost, even if there is nothing to restore from.
      if (state.header ?? state.old) await learn(config).catch(unlessRefusal);
      throw withoutLedger(ledger);
    }
    await upgradeCopies(config.name, state, [ledger], { onEvent });

    const records = await readRecords(places, keys);
    const old = state.replica && state.header && { replica: state.replica, header: state.header };
    const source = await chooseSource(config.name, ledger.replica, old, !state.error, records, backup);
    const verdict = judge(records, source);
    if (places.length > 0 && ['lost', 'taken', 'misnamed'].includes(verdict))
      throw refusalFor(verdict, records, config.name, shared);

    // A crash in the replacement must not leave only a ledger that is behind.
    const restored = { ...config, ledger: ledger.place };
    if (source.replica !== ledger.replica)
      await withState(restored, (opened) => opened.read(), { onEvent }).catch(unlessRefusal);

    const aside = await replace(config, state, async (to) => {
      if (to !== source.replica) await fill(to, source.replica, state.replica);
      if (backup) await copyEvidence(backup.replica, to);
    });
    await learn(restored);
    const heads = await resume(restored, keys, { onEvent }, (opened) => opened.use((store) => store.heads()));
    return { trees: heads?.length ?? 0, aside, wasCorrupt: state.error !== undefined };
  }

  const run = (backup?: Backup): Promise<Restored> =>
    withCopies(config, { identity: backup?.header.identity }, (copies) => rebuild(copies, backup));
  return file === undefined ? run() : withBackup(file, run);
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
  const old = state?.header ?? header;
  if (old.identity.halt?.kind === 'moved') checkRunning(old.identity);
  checkName(header.identity, name);
  if (!mayReplace(header, old)) throw wrongLedger(old.identity, header);
  if (backup && !isRelated(header.identity, backup.header.identity))
    throw misconfigured(`${backup.file} is a backup of another state`);

  const replica = state && isReadable && (await isAhead(state, header)) ? state.replica : ledger;
  if ((await replica.audit()).lacksTrees) throw replica.damaged();
  const confirmed = state?.header.confirmed;
  const rows = await replica.read({ entries: [...records.map(({ index }) => index), confirmed?.index ?? 1] });
  const source = { ...rows, header: rows.header as Header, replica };
  const halt = rollbackOf(source, records, [confirmed]) ?? source.header.identity.halt;
  // A backup that knows more is always taken note of, even though the state then halts.
  if (!halt || (backup && (await forgottenIn(backup.replica, replica)).length > 0)) return source;
  throw new CosignerError(
    'held',
    `nothing was restored, because the result would not sign: ${describeHalt(halt)}. Run "cosigner state recover --accept"`,
  );
}

/** Beside its own state, a ledger may replace a backup, or a state from before a recovery or a move. */
function mayReplace(ledger: Header, { identity, label }: Header): boolean {
  const isEarlier = identity.id !== ledger.identity.id && descendsFrom(ledger.identity, identity.id);
  const isBackup = label?.kind === 'backup' && isRelated(identity, ledger.identity);
  return isLedgerOf(identity, ledger) || (isLiveLedger(ledger) && (isEarlier || isBackup));
}

async function isAhead(
  { replica, header }: Pick<Side, 'replica' | 'header'>,
  ledger: Header,
): Promise<boolean> {
  if (header.label !== undefined || header.hash === ledger.hash) return false;
  const rows = await replica.read({ entries: [ledger.index] });
  return contains(rows, positionOf(ledger)) && !(await replica.audit()).isFlawed;
}

/** A database is brought up to date where it is. A file is replaced by a new one, and this gives where it was put. */
async function replace(
  config: Config,
  state: Copy,
  write: (to: Replica) => Promise<void>,
): Promise<string | undefined> {
  if (isPostgresUrl(state.place)) {
    await write((state.replica ??= new Replica('state', await openStore(statePlace(config), true))));
    return undefined;
  }
  const path = followLink(state.place);
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  let aside: string | undefined;
  // Even without a database, its journals are moved, since they would be applied to the new one.
  const makeRoom = (): void => void (aside = moveAside(path, 'replaced'));
  await writeNewFile(path, (to) => write(to).then(() => state.replica?.store.close()), makeRoom);
  return (state.replica ?? state.error) ? aside : undefined;
}

/** From the old state come its evidence, and any forgotten cosignature that only it knew of, as far as they can be read. */
async function fill(to: Replica, from: Replica, old: Replica | undefined): Promise<void> {
  const unlessDamage = (error: unknown): Promise<never[]> =>
    isDamage(error) ? Promise.resolve([]) : Promise.reject(error as Error);
  const onTop = rememberAll(old ? await reasonsOfHolds(old).catch(unlessDamage) : [], Date.now());
  await retryOnConflict(async () =>
    copy(from, to, { source: await from.header(), target: await to.read(), isWhole: true, onTop }),
  );
  if (old && old !== to) await copyEvidence(old, to).catch(unlessDamage);
}

/** Raises each head that the backup has a larger tree for, and halts the state if it lacks the backup's position. */
export async function learnFrom(
  state: State,
  { replica, header: { identity, confirmed } }: Pick<Backup, 'replica' | 'header'>,
): Promise<void> {
  const own = state.replicas.state;
  if (!isRelated((await state.read()).header.identity, identity)) return;
  for (const found of await forgottenIn(replica, own)) await state.remember(found);
  if (!confirmed || accountsFor(await own.read({ entries: [confirmed.index] }), confirmed)) return;
  await state.amend('halted', (now) => ({ ...now, halt: now.halt ?? { kind: 'rolled back' } }), {
    reason: 'a backup has entries that the journal lacks',
  });
}

/** The trees that one copy shows to have been cosigned, and that the journal does not know. */
export async function forgottenIn(other: Replica, journal: Replica): Promise<Found[]> {
  const found: Found[] = [];
  // A hold that the journal itself once had is no news. It may have ended because its key was stolen.
  const position = positionOf(await other.header());
  const isPast = holds(await journal.read({ entries: [position.index] }), position);
  await pairHeads(other, journal, (head, known) => {
    if (head.pending || head.hold?.kind === 'disputed' || (head.hold && isPast)) return;
    const cosigned = [{ ...head, isLogSigned: true }, ...reasonOfHold(head)];
    found.push(...cosigned.filter((tree) => isBeyond(tree, known)));
  });
  return found;
}

function unlessRefusal(error: unknown): void {
  if (!(error instanceof CosignerError)) throw error;
}

function withoutLedger(ledger: Copy | undefined): CosignerError {
  const where = ledger ? ` at ${describePlace(ledger.place)}` : '';
  return new CosignerError(
    'held',
    `there is no ledger${where} to restore from. If it is elsewhere, name it in "ledger". Otherwise put a backup ` +
      'in place if you have one, and run "cosigner state recover --accept"',
  );
}
