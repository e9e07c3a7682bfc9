// Defines what a store keeps, and the interface that every store implements. A state and its ledger are each one store.

/** The layout of what the SQL stores keep. They refuse a newer one, and migrate format 1 in their first commit. */
export const FORMAT_VERSION = 2;

export class DamagedState extends Error {}

const SQLITE_CORRUPT = 11;
const SQLITE_NOTADB = 26;

/** Whether an error, or any of its causes, says that a store is corrupt and not merely out of reach. */
export function isDamage(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  // The low byte is SQLite's primary result code.
  const code = 'errcode' in error ? Number(error.errcode) & 0xff : undefined;
  return (
    error instanceof DamagedState ||
    code === SQLITE_CORRUPT ||
    code === SQLITE_NOTADB ||
    isDamage(error.cause)
  );
}

/** The latest tree of one origin. */
export interface Head {
  readonly origin: string;
  readonly size: bigint;
  readonly root: Uint8Array;
  /** When it was signed, in seconds. No later cosignature is older. */
  readonly time: bigint;
  /** The cosigned checkpoint. Absent if the tree came from a witness that kept none. */
  readonly note?: string | undefined;
  /** Counts the writes to this head, from 1. Backups, moves, repairs and recoveries keep it. */
  readonly revision: number;
  /** The `Identity.hold` that this log has been released from, or the reason why this log alone is held. */
  readonly released?: string | undefined;
}

export interface KeyRecord {
  readonly type: number;
  /** The key may have signed elsewhere, and waits for an import. */
  readonly awaited?: true;
  /** The revision of the identity that it was added to. Format 1 did not record this. */
  readonly addedTo?: number;
}

/** The ledger that a state uses. */
export interface LedgerName {
  readonly id: string;
  /** Its absolute path, or its URL without a password. Absent if a program passed the store in. */
  readonly place?: string | undefined;
  /** Its path from the folder of a SQLite state, which still leads to it when both have been moved or copied. */
  readonly relative?: string | undefined;
}

/**
 * Says whose state this is, and whether it may sign. It changes only on an operator's command or when a check finds a
 * fault.
 */
export interface Identity {
  readonly name: string;
  /** Absent for a witness. It never changes, because a witness's old signatures would then read as a mirror's. */
  readonly role?: 'mirror' | undefined;
  /** Random, and new after each recovery or move. */
  readonly id: string;
  /** Counts the changes to the identity, from 1. */
  readonly revision: number;
  /** Our keys, by fingerprint. */
  readonly keys: Readonly<Record<string, KeyRecord>>;
  /** The states that this one has replaced. */
  readonly formerIds: readonly string[];
  /** Those of `formerIds` that it replaced without a recovery. It must remember all that they signed. */
  readonly continues?: readonly string[] | undefined;
  /** This is absent until the state has been given its ledger, which happens at the next start. */
  readonly ledger?: LedgerName | 'none' | undefined;
  /** What `logs disable` (true) and `logs enable` (false) last said of a learnt log, by the hash of its origin. */
  readonly disabledLogs?: Readonly<Record<string, boolean>> | undefined;
  /** Whether an anchor has been written for this state. */
  readonly anchored?: boolean | undefined;
  /** Why nothing may be signed. */
  readonly halt?: string | undefined;
  /** The id of the copy that has taken this state's place. */
  readonly movedTo?: string | undefined;
  /** A recovery sets this. Every log is then held until its head's `released` has this value. */
  readonly hold?: string | undefined;
  /** Whether there has ever been a hold. The keys may then have signed, even if there is no head. */
  readonly everHeld?: boolean | undefined;
}

/** Counts of commits, by the name of a run or a writer. Every number only grows, unless the store has gone back. */
export type Progress = Readonly<Record<string, number>>;

export interface Header {
  readonly identity: Identity;
  /** How many commits each `Change.writer` has made. The counts that format 1 kept for its instances stay here. */
  readonly progress: Progress;
  /** The latest commit: its run, and how many commits that run had made by then. */
  readonly latest?: { readonly run: string; readonly count: number } | undefined;
  /** Only a ledger has one, and it never changes. */
  readonly ledgerId?: string | undefined;
  /** The sum of all heads' revisions, which reveals a lost row. */
  readonly revisions: number;
}

/** A log learnt from a list or an import. */
export interface LearntLog {
  readonly origin: string;
  readonly keys: readonly string[];
  readonly qpd?: number | undefined;
  readonly disabled?: boolean | undefined;
  readonly source: string;
}

/** A refused checkpoint beside the one that it was compared with. */
export interface Evidence {
  readonly origin: string;
  /** `fork` proves that the log misbehaved. `unproven` had a failing proof, which anyone can send. */
  readonly kind: 'fork' | 'unproven';
  /** An entry replaces the one with the same origin, kind and slot. */
  readonly slot: number;
  /** When the checkpoint was refused, in seconds. */
  readonly time: number;
  readonly logKeys: readonly string[];
  /** Absent if the stored tree has no checkpoint that the log's keys verify. */
  readonly stored?: string | undefined;
  readonly offered: string;
  readonly proof: readonly string[];
}

/** Writes that happen together or not at all. */
export interface Change {
  /** The header that the writer saw, or undefined for an empty store. */
  readonly basis: Header | undefined;
  /** The name under which `Header.progress` counts this commit. */
  readonly writer: string;
  /** The run that this commit belongs to. A store without `runs` may ignore it. */
  readonly run?: string;
  /** Its revision must be one above the stored one. */
  readonly identity?: Identity;
  /** Replaces `Header.revisions`, before this change's heads are counted. */
  readonly revisions?: number;
  /** The heads to write, by origin hash. Each revision must be one above the stored one. */
  readonly heads?: ReadonlyMap<string, Head>;
  /** An origin that is already there stays as it is. */
  readonly logs?: readonly LearntLog[];
  readonly evidence?: readonly Evidence[];
}

/** A change that copies from another store, and so may set any revision. */
export interface Repair extends Change {
  /** For each of `heads`, the revision that the store must hold now, or 0 for no head. */
  readonly replaces: ReadonlyMap<string, number>;
  /** Raises the counts of these runs. That alone is not counted as a commit. */
  readonly runs?: Progress;
  /** First drops the counts of all runs, for a store that has lost rows. */
  readonly dropsRuns?: boolean;
  /** Makes an empty store a ledger. */
  readonly ledgerId?: string | undefined;
}

export interface Snapshot {
  readonly header: Header | undefined;
  readonly head: Head | undefined;
}

/** Durable state with compare-and-swap. It keeps no cache, so several processes can share it. */
export interface Store {
  /** The absolute path of the store's file, if it has one. */
  readonly path?: string;
  /** The header, and the head under this origin hash, as of one moment. */
  read(originHash?: string): Promise<Snapshot>;
  /**
   * Resolves to the new header once the change is durable, or to undefined if the store has moved on since
   * `basis` and the heads were read. After a rejection the change may or may not have happened.
   */
  commit(change: Change): Promise<Header | undefined>;
  /** Every head, without its note. */
  heads(): Promise<Head[]>;
  /** Every learnt log, or the one with this origin hash. */
  logs(originHash?: string): Promise<LearntLog[]>;
  /** All evidence, or that for this origin hash. */
  evidence(originHash?: string): Promise<Evidence[]>;
  /** How many entries of the evidence are forks. */
  forks(): Promise<number>;
  /** The header and the sum of the heads' revisions as of one moment, and any damage that the store finds. */
  audit(): Promise<{ header: Header | undefined; revisions: number; damage?: string | undefined }>;
  /** Works like `commit`. A store needs this and `runs` to be a ledger, or to be repaired from one. */
  repair?(repair: Repair): Promise<Header | undefined>;
  /** How many commits each run has made, for these runs or for all. */
  runs?(names?: readonly string[]): Promise<Progress>;
  /** Lists the database server's settings under which it could lose a commit, each with its fix. */
  risks?(): Promise<string[]>;
  /** Calls `listener` on each new connection, because the server or the file may have come back with older contents. */
  onConnect?(listener: () => void): void;
  close(): Promise<void>;
}

/**
 * Validates a value read from JSON. A plain number in its place would have no counts, and so would never appear to be
 * ahead.
 */
export function isProgress(value: unknown): boolean {
  return value instanceof Object && !Array.isArray(value) && Object.values(value).every(Number.isSafeInteger);
}

export function isBehind(progress: Progress, minimum: Progress): boolean {
  for (const writer in minimum) {
    if ((progress[writer] ?? 0) < (minimum[writer] ?? 0)) return true;
  }
  return false;
}

/** Learnt logs and evidence decide nothing about trees, so writing them alone is not counted as a commit. */
export function isCommit({ identity, heads, revisions }: Partial<Change>): boolean {
  return identity !== undefined || revisions !== undefined || Boolean(heads?.size);
}
