// What a state is given by the program around it, and what it tells that program.

import type { AnchorPlace } from '../store/anchor.ts';
import type { Identity, JournalStore, LedgerName } from '../store/store.ts';
import type { Role } from './replica.ts';

/** Something that happened to the state, and that an operator must hear of. */
export type StateEvent =
  /** One copy had gone back, and has been given `heads` trees from the other. */
  | { kind: 'repair'; copy: Role; heads: number }
  /** Nothing is signed until the operator has recovered the state. */
  | { kind: 'halt'; reason: string }
  /** The log is held, because our cosignature on a tree of this size was unknown to the state. */
  | { kind: 'forgotten'; origin: string; size: bigint }
  /** The log is held, because the copies disagreed about it. */
  | { kind: 'conflict'; origin: string }
  | { kind: 'upgrade'; from: number; trees: number; held: number };

/** Finds the ledger that a config or a program gives a state. */
export interface LedgerSource {
  /** Opens it, if there is one. Throws if its place cannot be reached. */
  find(identity: Pick<Identity, 'ledger'>): Promise<JournalStore | undefined>;
  /** Opens or makes it, for a state that has yet to be given one. Undefined leaves that for later. */
  make(identity: Identity): Promise<({ store: JournalStore } & LedgerName) | 'none' | undefined>;
  close(): Promise<void>;
}

/** A source that gives this store, or none, and makes nothing. */
export function fixedLedger(store: JournalStore | undefined): LedgerSource {
  return {
    find: () => Promise.resolve(store),
    make: () => Promise.resolve(undefined),
    close: () => Promise.resolve(),
  };
}

export interface AnchorSettings {
  /** Each holds the whole anchor. With none, the journal is still compared with what this process has seen. */
  readonly places: readonly AnchorPlace[];
  /** 0 compares and writes before every reply. */
  readonly everySeconds: number;
  /** Whether instances share the state, each with an anchor of its own. */
  readonly shared?: boolean;
  readonly onTrouble?: (error: unknown) => void;
  /** `Date.now` by default. A monotonic clock would stand still while the machine is suspended. */
  readonly clock?: () => number;
}

export const NO_ANCHOR: AnchorSettings = { places: [], everySeconds: 10 };
