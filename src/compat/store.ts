// The `Store` that programs have been written against. The cosigner itself uses ../store/store.ts, and adapter.ts and
// facade.ts translate between the two. A header of format 1 or 2 has these fields too.

import type { Evidence, LearntLog } from '../store/store.ts';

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
  /** The end of the journal, as JSON can hold it. A store keeps it as it is, like the rest of the identity. */
  readonly journal?: unknown;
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

/** A header of format 1 or 2 as our stores read it, with the counts of its runs. */
export type OldHeader = Header & { readonly runs?: Progress | undefined };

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
  /** Works like `commit`. A store needs this to be a ledger, or to be repaired from one. */
  repair?(repair: Repair): Promise<Header | undefined>;
  /** How many commits each run has made, for these runs or for all. */
  runs?(names?: readonly string[]): Promise<Progress>;
  /** Lists the database server's settings under which it could lose a commit, each with its fix. */
  risks?(): Promise<string[]>;
  /** Calls `listener` on each new connection, because the server or the file may have come back with older contents. */
  onConnect?(listener: () => void): void;
  close(): Promise<void>;
}
