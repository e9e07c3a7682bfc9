// Defines what a store keeps, and the interface that every store implements. A state and its ledger are each one store.
//
// A store knows no rule. It reads rows as of one moment, and writes what it is told in one durable transaction.

/** The last tree of one origin. */
export interface Head {
  readonly origin: string;
  /** A mirror keeps a second head for each log: the newest checkpoint, whose entries may not have arrived yet. */
  readonly pending?: true | undefined;
  readonly size: bigint;
  readonly root: Uint8Array;
  /** When it was signed, in seconds. No later cosignature is older. */
  readonly time: bigint;
  /** The cosigned checkpoint. Absent if the tree came from a witness that kept none. */
  readonly note?: string | undefined;
  /** Counts the writes to this head, from 1. */
  readonly revision: number;
  /** The `Identity.hold` that this log has been released from. */
  readonly released?: string | undefined;
  readonly hold?: Hold | undefined;
  /** The size of the largest forgotten tree that has held the log without becoming its head. */
  readonly met?: bigint | undefined;
}

/** Why one log is held, whatever happens to the others. */
export type Hold =
  /** We had cosigned this tree, and the state did not know. An earlier format recorded no root. */
  | { readonly kind: 'forgotten'; readonly size: bigint; readonly root?: Uint8Array | undefined }
  /** The copies disagreed, so the head's signature may never have left. `size` is the smaller copy's. */
  | { readonly kind: 'disputed'; readonly size: bigint };

/** Why nothing may be signed. */
export type Halt =
  /** Every copy lacks a position that the anchor names, or that is known to have been confirmed. */
  | { readonly kind: 'behind' | 'foreign' | 'rolled back' }
  | { readonly kind: 'forgotten'; readonly origin: string; readonly size: string }
  /** The source of a move, and its destination until that is whole. */
  | { readonly kind: 'moved'; readonly to: string }
  | { readonly kind: 'arriving' }
  /** A ledger that a recovery has put out of use. */
  | { readonly kind: 'retired' }
  /** An earlier format kept only these words. */
  | { readonly kind: 'inherited'; readonly finding: string };

export interface KeyRecord {
  readonly type: number;
  /** The key may have signed elsewhere, and waits for an import. */
  readonly awaited?: true | undefined;
  /** The revision of the identity that it was added to. Format 1 did not record this. */
  readonly addedTo?: number | undefined;
  /** Kept so that the key is still known after its device has died. */
  readonly vkey?: string | undefined;
  /** It has left the config's `keys`, and `retiredKeys` alone says whether it still counts as ours. */
  readonly retired?: true | undefined;
}

/** Where a state's ledger is. */
export interface LedgerName {
  /** Its absolute path, or its URL without a password. Absent if a program passed the store in. */
  readonly place?: string | undefined;
  /** Its path from the folder of a SQLite state, which still leads to it when both have been moved or copied. */
  readonly relative?: string | undefined;
  /** It has been named, and has yet to get its copy of the state. */
  readonly unfilled?: true | undefined;
}

/** An id that the state once had, or that of another state whose place it has taken. */
export interface FormerId {
  readonly id: string;
  /** The index of the last entry that this journal made under that id, or 0 if it made none. */
  readonly through: number;
  /** A recovery has held every log since, so it no longer matters what was signed under that id. */
  readonly excused?: true | undefined;
}

/** Says whose state this is, and whether it may sign. */
export interface Identity {
  readonly name: string;
  /** Absent for a witness. It never changes, because a witness's old signatures would then read as a mirror's. */
  readonly role?: 'mirror' | undefined;
  /** Random, and new after each recovery or move. */
  readonly id: string;
  readonly formerIds: readonly FormerId[];
  /** Counts the changes to the identity and to the learnt logs. */
  readonly revision: number;
  /** Our keys, by fingerprint. */
  readonly keys: Readonly<Record<string, KeyRecord>>;
  /** A random name from the first entry, and one more from each entry that names a ledger. The last is the ledger's. */
  readonly ledgerIds: readonly string[];
  /** This is absent until the state has been given its ledger, which happens at the next start. */
  readonly ledger?: LedgerName | 'none' | undefined;
  /** What `logs disable` (true) and `logs enable` (false) last said of a learnt log, by the hash of its origin. */
  readonly disabledLogs?: Readonly<Record<string, boolean>> | undefined;
  /** Whether an anchor has been written for this state. */
  readonly anchored?: boolean | undefined;
  /** The places that remained when the anchor last gave one up. */
  readonly anchorMove?: { readonly id: string; readonly places: readonly string[] } | undefined;
  readonly halt?: Halt | undefined;
  /** A recovery sets this. Every log is then held until its head's `released` has this value. */
  readonly hold?: string | undefined;
  /** The time of the last recovery, in seconds. */
  readonly recoveredAt?: number | undefined;
}

/** Names an entry, and through its hash the whole history up to it. */
export interface Position {
  /** The state's id at that entry. */
  readonly id: string;
  readonly index: number;
  readonly hash: string;
}

/** The kinds of entry that are pruned, by the quota that they count against. */
export const QUOTAS = { signed: ['signed', 'pending'], repeated: ['repeated'] } as const;
export type Quota = keyof typeof QUOTAS;

export type EntryKind =
  | (typeof QUOTAS)[Quota][number]
  | 'created'
  | 'upgraded'
  | 'keys'
  | 'logs'
  | 'ledger'
  | 'anchor'
  | 'halted'
  | 'forgotten'
  | 'recovered'
  | 'raised'
  | 'released'
  | 'imported'
  | 'clock'
  | 'moved'
  | 'written';

export interface Entry {
  readonly index: number;
  /** In hex. */
  readonly hash: string;
  /** In seconds. For a signature, it is the cosignature's own time. */
  readonly time: number;
  readonly kind: EntryKind;
  /** The head that the entry wrote, if it wrote one. */
  readonly tree?: Pick<Head, 'origin' | 'size' | 'root'> | undefined;
  /** What else happened, as JSON can hold it. A signature's entry has only `keys`, the IDs of those that signed. */
  readonly detail: Readonly<Record<string, unknown>>;
}

/** How many entries have counted against one quota, and how far they have been pruned. */
export interface Tally {
  readonly count: number;
  /** None is left up to this index. */
  readonly pruned: number;
  /** The places up to which they can be pruned next, each with the count so far. */
  readonly milestones: readonly (readonly [index: number, count: number])[];
}

/** What a copy is for. A state has no label, and no copying ever passes one on. */
export type Label = { readonly kind: 'ledger'; readonly id: string } | { readonly kind: 'backup' };

export interface Header {
  readonly label?: Label | undefined;
  readonly identity: Identity;
  /** The index and the hash of the last entry. */
  readonly index: number;
  readonly hash: string;
  /** What the last writer had seen confirmed. */
  readonly confirmed?: Position | undefined;
  /** Every entry after this index is there. */
  readonly horizon: number;
  /** The index that the last writer had put into its anchor, if it had one. */
  readonly anchored?: number | undefined;
  readonly tallies: Readonly<Record<Quota, Tally>>;
  /** The sum of all heads' revisions and the number of learnt logs, which reveal a lost row. */
  readonly revisions: number;
  readonly logs: number;
}

/** The part of a header of format 1 or 2 that is read outside the upgrade. */
export interface OldHeader {
  readonly identity: Pick<Identity, 'name' | 'id' | 'keys' | 'ledger'> & {
    readonly everHeld?: boolean | undefined;
  };
  readonly revisions: number;
  readonly ledgerId?: string | undefined;
  /** The counts of format 2's runs, which that kept in a table. */
  readonly runs?: Readonly<Record<string, number>> | undefined;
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

/** The rows to read beside the header: heads by their keys, and entries by their indexes. */
export interface Query {
  readonly heads?: readonly string[] | undefined;
  readonly entries?: readonly number[] | undefined;
}

/** Rows as of one moment. An empty store has neither kind of header. */
export interface Rows {
  readonly header?: Header | undefined;
  readonly old?: OldHeader | undefined;
  readonly heads: ReadonlyMap<string, Head>;
  readonly entries: ReadonlyMap<number, Entry>;
}

/** Rows to add. Each replaces the one with the same key, except that a learnt log which is there stays as it is. */
export interface Page {
  readonly entries?: readonly Entry[] | undefined;
  readonly heads?: ReadonlyMap<string, Head> | undefined;
  readonly logs?: readonly LearntLog[] | undefined;
  readonly evidence?: readonly Evidence[] | undefined;
}

export interface Writes extends Page {
  /** The store also removes the entries that this header says are pruned. */
  readonly header?: Header | OldHeader | undefined;
  /** What is removed first: the entries after an index, all heads and learnt logs, or single heads. */
  readonly drops?: { entriesAfter?: number; allRows?: boolean; heads?: readonly string[] } | undefined;
}

/** `trees` are the heads with no more of each note than its first three lines need. */
export type Table = keyof Page | 'trees';

/** A store as of one moment, for as long as it takes to read it. */
export interface Snapshot {
  read(query: Query): Promise<Rows>;
  /** A whole table in pages of bounded size. Entries come in order, from the index after `after`. */
  pages(table: Table, after?: number): AsyncIterable<Page>;
  /** Counts the learnt logs and the entries after an index, and gives any damage that the store finds. */
  audit(after: number): Promise<{ logs: number; entries: number; damage?: string | undefined }>;
}

/** Durable storage that keeps no cache, so that several processes can share it. */
export interface JournalStore {
  /** The absolute path of the store's file, if it has one. */
  readonly path?: string | undefined;
  /** Under load, how many milliseconds a write should wait after the last, so that more changes share its fsync. */
  readonly gatherMs?: number;
  /** How many signatures it should keep, if the default is too many for it. */
  readonly keep?: number;
  read(query: Query): Promise<Rows>;
  /**
   * Reads, asks `decide` what to write, and writes that and then `rest`, with no other write in between. It resolves to
   * true once all of it is durable, and to false if `decide` gave nothing. After a rejection, all or none of it has
   * happened. `decide` may be called more than once, and its last answer counts.
   */
  write(
    query: Query,
    decide: (rows: Rows) => Writes | undefined,
    rest?: AsyncIterable<Page>,
  ): Promise<boolean>;
  snapshot<T>(action: (snapshot: Snapshot) => Promise<T>): Promise<T>;
  /** Every head, without its note. */
  heads(): Promise<Head[]>;
  /** Every learnt log, or the one with this origin hash. */
  logs(originHash?: string): Promise<LearntLog[]>;
  /** All evidence, or that for this origin hash. */
  evidence(originHash?: string): Promise<Evidence[]>;
  /** How many entries of the evidence are forks. */
  forks(): Promise<number>;
  /** Lists the database server's settings under which it could lose a commit, each with its fix. */
  risks?(): Promise<string[]>;
  /** Calls `listener` on each new connection, because the server or the file may have come back with older contents. */
  onConnect?(listener: () => void): void;
  close(): Promise<void>;
}
