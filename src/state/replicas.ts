// The two copies of the journal, and what this process remembers of them.

import type { Header, Identity, JournalStore } from '../store/store.ts';
import type { AnchorRecord } from './anchor-record.ts';
import { hasSigned } from './identity.ts';
import type { LedgerSource, StateEvent } from './options.ts';
import { DEFAULT_KEEP } from './pruning.ts';
import { Replica } from './replica.ts';

export interface StateOptions {
  readonly ledger?: LedgerSource | undefined;
  readonly onEvent?: ((event: StateEvent) => void) | undefined;
  /** Is called when either copy has an earlier format. It gives false if it has left both as they were. */
  readonly upgrade?: ((replicas: Replicas) => Promise<boolean>) | undefined;
  /** How many entries of signatures the journal keeps. */
  readonly keep?: number | undefined;
  /** For the times of entries. It is `Date.now` by default. */
  readonly clock?: (() => number) | undefined;
}

export class Replicas {
  readonly name: string;
  readonly state: Replica;
  /** It is looked for at the first read. */
  ledger: Replica | undefined;
  readonly source: LedgerSource | undefined;
  readonly upgrade: StateOptions['upgrade'];
  readonly report: (event: StateEvent) => void;
  readonly clock: () => number;
  readonly keep: number;
  /** Reads the anchor. A command that opens no key may be unable to. */
  readAnchor: (() => Promise<AnchorRecord[]>) | undefined;
  /** No entry is pruned from this index on, because the anchor may still name it. */
  anchored = 0;
  /** Is told when this process makes or sees a later entry. */
  onAdvance: (() => void) | undefined;
  /** Where the state was when it was last read or written. That has been confirmed, unless the state is halted. */
  last: Header | undefined;
  /** The latest header that this process has seen confirmed. */
  confirmed: Header | undefined;
  /** The last revision that this process has seen of each head, since rows can go back without the header. */
  revisions = new Map<string, number>();
  /** Grows whenever the anchor must be compared again before a signature leaves. */
  epoch = 0;
  /** Whether a copy may have been replaced since both were last audited. */
  isSuspect = true;
  hasAppended = false;

  constructor(store: JournalStore, name: string, options: StateOptions) {
    this.name = name;
    this.state = this.#watch(new Replica('state', store));
    this.source = options.ledger;
    this.upgrade = options.upgrade;
    this.report = options.onEvent ?? (() => undefined);
    this.clock = options.clock ?? Date.now;
    this.keep = options.keep ?? store.keep ?? DEFAULT_KEEP;
  }

  suspect(): void {
    this.isSuspect = true;
    this.epoch++;
  }

  /** Records where the state is. It is confirmed there if the ledger has that position, and rule 4 is met. */
  see(header: Header, isConfirmed: boolean): void {
    const { last, confirmed } = this;
    this.last = header;
    if (isConfirmed) {
      if (confirmed?.identity.id !== header.identity.id || hasSigned(confirmed) !== hasSigned(header))
        this.epoch++;
      this.confirmed = header;
    }
    if (header.hash !== last?.hash) this.onAdvance?.();
  }

  async findLedger(identity: Pick<Identity, 'ledger'>): Promise<Replica | undefined> {
    const store = this.ledger ? undefined : await this.source?.find(identity);
    if (store) this.useLedger(store);
    return this.ledger;
  }

  useLedger(store: JournalStore): void {
    this.ledger = this.#watch(new Replica('ledger', store));
  }

  #watch(replica: Replica): Replica {
    replica.store.onConnect?.(() => this.suspect());
    return replica;
  }
}
