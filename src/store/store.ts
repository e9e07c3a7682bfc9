// What a store keeps, and the rules of a commit, which every store shares.

/** The layout of what the SQL stores keep. A store refuses a newer one. */
export const FORMAT_VERSION = 1;

export class DamagedState extends Error {}

/** The latest tree of one origin. */
export interface Head {
  readonly origin: string;
  readonly size: bigint;
  readonly root: Uint8Array;
  /** When it was signed, in seconds. No later cosignature is older. */
  readonly time: bigint;
  /** The cosigned checkpoint. Absent if the tree came from a witness that kept none. */
  readonly note?: string | undefined;
  /** Counts the writes to this head, from 1. */
  readonly revision: number;
  /** The `Identity.hold` that this log has been let out of. */
  readonly released?: string | undefined;
}

/** Whose state this is, and whether it may sign. Only an operator's command or a finding changes it. */
export interface Identity {
  readonly name: string;
  /** Random, and new after each recovery or move. */
  readonly id: string;
  /** Counts the changes to the identity, from 1. */
  readonly revision: number;
  /** Our keys, by fingerprint. An `awaited` key may have signed elsewhere, and waits for an import. */
  readonly keys: Readonly<Record<string, { readonly type: number; readonly awaited?: true }>>;
  /** The states that this one has replaced. */
  readonly formerIds: readonly string[];
  /** Whether an anchor has been written for this state. */
  readonly anchored?: boolean | undefined;
  /** Why nothing may be signed. */
  readonly halt?: string | undefined;
  /** The id of the copy that has taken this state's place. */
  readonly movedTo?: string | undefined;
  /** Set by a recovery: every log is held until its head names this value. */
  readonly hold?: string | undefined;
  /** Whether there has ever been a hold. The keys may then have signed, even if there is no head. */
  readonly everHeld?: boolean | undefined;
}

/** How many commits each instance has made. Every number only grows, unless the state has gone back. */
export type Progress = Readonly<Record<string, number>>;

export interface Header {
  readonly identity: Identity;
  readonly progress: Progress;
  /** What the revisions of all heads add up to. A lost row shows here. */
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
  /** In seconds. */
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
  /** The instance that writes. */
  readonly writer: string;
  /** Its revision must be one above the stored one. */
  readonly identity?: Identity;
  /** Replaces `Header.revisions`, before this change's heads are counted. */
  readonly revisions?: number;
  /** By origin hash. Each revision must be one above the stored one. */
  readonly heads?: ReadonlyMap<string, Head>;
  /** An origin that is already there stays as it is. */
  readonly logs?: readonly LearntLog[];
  readonly evidence?: readonly Evidence[];
}

export interface Snapshot {
  readonly header: Header | undefined;
  readonly head: Head | undefined;
}

/** Durable state with compare-and-swap. It keeps no cache, so several processes can share it. */
export interface Store {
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
  /** For a store on a server: the settings under which it could forget a commit, each with its mend. */
  risks?(): Promise<string[]>;
  /** For a store on a server, which may come back with older state: tells of each new connection. */
  onConnect?(listener: () => void): void;
  close(): Promise<void>;
}

/** For what was read from JSON. A number in its place would have no counts, and so never be ahead. */
export function isProgress(value: unknown): boolean {
  return value instanceof Object && !Array.isArray(value) && Object.values(value).every(Number.isSafeInteger);
}

export function isBehind(progress: Progress, floor: Progress): boolean {
  for (const writer in floor) {
    if ((progress[writer] ?? 0) < (floor[writer] ?? 0)) return true;
  }
  return false;
}

/** The header after `change`, or undefined if the swap is lost. Stores call this under their write lock. */
export function admit(
  stored: Header | undefined,
  change: Change,
  revisionOf: (originHash: string) => number,
): Header | undefined {
  const { basis, writer, heads } = change;
  if (stored?.identity.id !== basis?.identity.id) return undefined;
  if (stored?.identity.revision !== basis?.identity.revision) return undefined;
  if (stored && basis && isBehind(stored.progress, basis.progress)) return undefined;
  if (change.identity && change.identity.revision !== (stored?.identity.revision ?? 0) + 1) return undefined;
  for (const [originHash, head] of heads ?? []) {
    if (head.revision !== revisionOf(originHash) + 1) return undefined;
  }
  const identity = change.identity ?? stored?.identity;
  if (!identity) return undefined;
  if (!change.identity && !heads?.size) return stored;
  return {
    identity,
    progress: { ...stored?.progress, [writer]: (stored?.progress[writer] ?? 0) + 1 },
    revisions: (change.revisions ?? stored?.revisions ?? 0) + (heads?.size ?? 0),
  };
}
