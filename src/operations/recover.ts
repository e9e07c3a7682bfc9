// `state recover --accept` resumes from whatever is left of a state, its ledger and its anchor, with every log held.
// This half finds the copies and sets files aside. The change itself is in accept.ts.

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Config, roleOf } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { KeyType } from '../formats/vkey.ts';
import { anchorPath } from '../service/anchor.ts';
import { makeLedgerFolder, nameLedger } from '../service/ledger.ts';
import { statePlace } from '../service/open.ts';
import { openStore } from '../service/stores.ts';
import type { PlacedRecord } from '../state/anchor-record.ts';
import { checkName, checkRole, descendsFrom, isRelated } from '../state/identity.ts';
import type { StateOptions } from '../state/replicas.ts';
import { LedgerFault, NAMES_A_LEDGER, NAMES_NO_LEDGER, secondName, wrongLedger } from '../state/refusals.ts';
import { Replica } from '../state/replica.ts';
import type { State } from '../state/state.ts';
import { isPostgresUrl } from '../store/postgres/url.ts';
import { acceptState } from './accept.ts';
import { copyAsBackup } from './backup.ts';
import { findRecords, setAsideIfCorrupt } from './change-anchor.ts';
import {
  type Copies,
  type Copy,
  copyAt,
  isCorruptFile,
  setAside,
  successorOf,
  upgradeCopies,
  withCopies,
} from './copies.ts';
import { writeNewFile } from './new-file.ts';
import { resume } from './steps.ts';

interface Options extends Pick<StateOptions, 'onEvent' | 'clock'> {
  /** The ledger's new place as the config would have it, for when its old place is gone. */
  readonly newLedger?: string | undefined;
  /** This is called with the new path of each file that is corrupt or replaced. Such files are never deleted. */
  readonly onSetAside?: (path: string) => void;
  /** This is called before any change if the state had been moved. Nothing here can stop its copy from signing. */
  readonly onMoved?: () => void;
  /** Runs on the recovered state, before that is closed. */
  readonly afterwards?: (state: State) => Promise<void>;
}

const UNFINISHED =
  'this state is an unfinished copy, whose source may still sign. Run "cosigner state import" again, or remove this state first';

/** Recovers the state and holds every log. Every check that can refuse runs before the state is changed. */
export async function accept(config: Config, keys: readonly OwnKey[], options: Options = {}): Promise<void> {
  const { newLedger, onEvent, onSetAside = () => undefined, clock = Date.now } = options;
  const isReplaced = newLedger !== undefined;
  const records = await readAnchor(config, keys, onSetAside);

  const ledger = await withCopies(config, { next: newLedger }, async (copies) => {
    const { state } = copies;
    const next = isReplaced ? copies.next : copies.configured;
    if (state.header?.label?.kind === 'ledger') throw misconfigured(NAMES_A_LEDGER);
    if (state.header?.identity.halt?.kind === 'arriving') throw new CosignerError('held', UNFINISHED);
    checkReachable(copies.ledgers, next, isReplaced);
    // Copies of an earlier format are upgraded as they are, since the recovery then holds every log.
    const upgrade = (ledgers: readonly Copy[]): Promise<void> =>
      upgradeCopies(config.name, state, ledgers, { onEvent, withoutLedger: true, withoutTrees: true });
    await upgrade(copies.ledgers).catch((error: unknown) =>
      isReplaced ? upgrade([]) : Promise.reject(error as Error),
    );
    const ledgers = ownLedgers(config.name, copies, next, isReplaced);
    if (isReplaced) makeLedgerFolder(next?.place);
    if (wasMoved(state, ledgers)) options.onMoved?.();

    for (const copy of [state, ...copies.ledgers].filter(isCorruptFile))
      onSetAside(await setAside(copy, 'damaged'));
    state.replica ??= new Replica('state', await openStore(statePlace(config), true));
    // Cosignatures carry whole seconds, so the recovery waits for the next one to be later than all that it explains.
    await sleep(1000 - (clock() % 1000));
    const parted = await acceptState(
      state.replica,
      ledgers.flatMap(({ replica }) => replica ?? []),
      {
        name: config.name,
        role: roleOf(config),
        keys,
        freed: ownLogKeys(config, keys),
        records,
        ledger: next ? { ...nameLedger(config, next.place), unfilled: true } : 'none',
        onEvent,
        clock,
      },
    );
    // The next ledger would overwrite entries that the state lacks.
    if (next?.replica && parted.includes(next.replica)) {
      const spare = join(dirname(config.file), `ledger.replaced-${Date.now()}`);
      if (isPostgresUrl(next.place)) await writeNewFile(spare, copyAsBackup.bind(undefined, next.replica));
      onSetAside(isPostgresUrl(next.place) ? spare : await setAside(next, 'replaced'));
    }
    return next?.place ?? 'none';
  });
  await resume({ ...config, ledger }, keys, { onEvent, clock }, options.afterwards);
}

async function readAnchor(
  config: Config,
  keys: readonly OwnKey[],
  onSetAside: (path: string) => void,
): Promise<PlacedRecord[]> {
  // An anchor created under an unmounted volume would later be hidden by the real one, which has no record of the recovery.
  const folder = dirname(anchorPath(config));
  if (!existsSync(folder)) {
    const cause = `there is no folder ${folder}. Mount its volume, or make the folder if that is gone for good`;
    throw new CosignerError('unavailable', 'the anchor is unavailable', { cause });
  }
  await setAsideIfCorrupt(anchorPath(config), onSetAside);
  const records = await findRecords(config, keys);
  for (const record of records.filter(({ signed }) => signed)) {
    if (record.name !== config.name) throw secondName(records, config.name);
    checkRole(record, roleOf(config));
  }
  return records;
}

/** A ledger that cannot be reached may come back, unless the operator says that its place is gone. */
function checkReachable(ledgers: readonly Copy[], next: Copy | undefined, isReplaced: boolean): void {
  for (const copy of ledgers) {
    const isGone = isReplaced && copy !== next && copy.error instanceof LedgerFault;
    if (copy.error && !isGone && !isCorruptFile(copy)) throw copy.error;
  }
}

/** The readable ledgers that this state has had. Throws if anything else is in the next one's place. */
function ownLedgers(name: string, copies: Copies, next: Copy | undefined, isReplaced: boolean): Copy[] {
  if (next?.old && next.old.ledgerId === undefined) throw misconfigured(NAMES_NO_LEDGER);
  let state = copies.state.error ? undefined : copies.state.header?.identity;
  const found: Copy[] = [];
  for (const copy of copies.ledgers) {
    const { header, error } = copy;
    if (!header || error) continue;
    const isRelative =
      header.label?.kind === 'ledger' && isRelated(state ?? header.identity, header.identity);
    if (copy === next && !isRelative) throw wrongLedger(state ?? header.identity, header);
    if (copy === next) checkName(header.identity, name);
    if (!isRelative || header.identity.name !== name) continue;
    state ??= header.identity;
    // A ledger that took over from this one has what was signed since, so it must not be left out by mistake.
    const successor = copyAt(copies.ledgers, successorOf(header));
    const isNewer = header.identity.ledgerIds.length > state.ledgerIds.length || state === header.identity;
    if (successor && !successor.header && isNewer && !isReplaced) throw wrongLedger(state, header);
    found.push(copy);
  }
  return found;
}

/** The source's ledger keeps the mark too, which says nothing of the copy if that is the state being recovered. */
function wasMoved(state: Copy, ledgers: readonly Copy[]): boolean {
  const isCopy = (id: string): boolean =>
    state.header !== undefined && descendsFrom(state.header.identity, id);
  const halts = [state, ...ledgers].map(({ header }) => header?.identity.halt);
  return halts.some((halt) => halt?.kind === 'moved' && !isCopy(halt.to));
}

/** No import can account for a key that signs only own logs, and the hold covers all that it has signed. */
function ownLogKeys({ logs, logLists }: Config, keys: readonly OwnKey[]): OwnKey[] {
  const onlyOwnLogs = logs.length > 0 && logs.every(({ own }) => own) && logLists.length === 0;
  return keys.filter(({ type }) => onlyOwnLogs || type === KeyType.ed25519);
}
