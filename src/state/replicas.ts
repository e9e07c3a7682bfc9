// Keeping the state's store and its ledger in step as a whole: at a start, after a new connection, and once either
// is found to have gone back.

import type { Header, Identity, LedgerName, Progress, Store } from '../store/store.ts';
import { containsPosition, type Position } from './anchor-record.ts';
import { disown, incomplete, hasAllRows } from './audit.ts';
import type { LogName } from './head.ts';
import { checkName, haltedError, ledgerOf } from './identity.ts';
import { checkLedger, isRelated, mergeIdentity } from './ledger.ts';
import { catchUp, catchUpHead, Repairs } from './repair.ts';
import { missingLedger, Replica, type Role } from './replica.ts';
import { untilSwapped } from './retry.ts';

const WENT_BACK = 'it was rolled back while it was in use';

/** Something that happened to the state, and that an operator must hear of. */
export type StateEvent =
  | { kind: 'repair'; copy: Role; heads: number }
  | { kind: 'conflict'; origin: string }
  | { kind: 'forgotten'; origin: string; size: bigint };

/** Finds the ledger that a config or a program gives a state. */
export interface LedgerSource {
  /** Opens it, if there is one. Throws if its place cannot be reached. */
  find(identity: Identity): Promise<Store | undefined>;
  /** Opens or makes it, for a state that has yet to be given one. Undefined leaves that for later. */
  make(identity: Identity): Promise<({ store: Store } & Omit<LedgerName, 'id'>) | 'none' | undefined>;
  close(): Promise<void>;
}

export class Replicas {
  readonly state: Replica;
  /** It is looked for at the first read. */
  ledger: Replica | undefined;
  readonly source: LedgerSource | undefined;
  readonly report: (event: StateEvent) => void;
  /** Is told when this process makes or sees a later commit. */
  onAdvance: (() => void) | undefined;
  readonly #name: string;
  #doubts = 1;
  #settledDoubts = 0;
  #synchronizing: Promise<void> | undefined;

  constructor(
    store: Store,
    name: string,
    options: { ledger?: LedgerSource | undefined; onEvent?: Replicas['report'] | undefined },
  ) {
    this.state = this.#watch(new Replica('state', store));
    this.source = options.ledger;
    this.report = options.onEvent ?? (() => undefined);
    this.#name = name;
  }

  get all(): Replica[] {
    return this.ledger ? [this.state, this.ledger] : [this.state];
  }

  /** How often there has been reason to think that a copy has lost commits. */
  get doubts(): number {
    return this.#doubts;
  }

  get inDoubt(): boolean {
    return this.#doubts !== this.#settledDoubts;
  }

  /** Grows whenever the anchor must be compared again before a signature leaves. */
  get epoch(): number {
    return this.#doubts + this.state.epoch + (this.ledger?.epoch ?? 0);
  }

  /** Makes the next read or commit bring all heads into step first. */
  doubt(): void {
    this.#doubts++;
  }

  /** The latest commit that this process has seen in each copy, and the state's header as of then. */
  seen(): { header: Header; position: Position } | undefined {
    const { state, ledger } = this;
    const header = state.seen;
    if (!header) return undefined;
    const inLedger = ledger?.seen && ledger.commitOf(ledger.seen);
    return {
      header,
      position: { state: header.identity.id, progress: state.commitOf(header), ledger: inLedger },
    };
  }

  /** For each copy, how many commits it contains of the runs that these positions name. */
  counts(positions: readonly Position[]): Promise<Progress[]> {
    return Promise.all(this.all.map((replica) => replica.counts(runsOf(positions))));
  }

  /** Resolves once no doubt is left. Calls that overlap share the work. */
  async synchronize(): Promise<void> {
    if (!this.inDoubt) return;
    await untilSwapped(async () => {
      await (this.#synchronizing ??= this.#synchronize().finally(() => (this.#synchronizing = undefined)));
      return !this.inDoubt;
    });
  }

  /** Brings one head into step. If a copy had gone back, all other heads follow before the next read or commit. */
  async synchronizeHead(log: LogName): Promise<void> {
    for (const [from, to] of this.#directions()) {
      const repairs = new Repairs();
      await catchUpHead(from, to, log, repairs);
      this.#announce(to, repairs);
      if (repairs.wentBack) this.doubt();
    }
  }

  /** Opens the ledger if the state has one, and throws unless it is the right one. Writes nothing. */
  async pair(identity: Identity): Promise<void> {
    this.ledger ??= await this.#findLedger(identity);
    if (this.ledger) checkLedger(identity, (await this.ledger.read()).header);
  }

  async close(): Promise<void> {
    try {
      await this.state.use((store) => store.close());
    } finally {
      await this.source?.close();
    }
  }

  async #synchronize(): Promise<void> {
    const doubts = this.#doubts;
    this.state.forgetRevisions();
    const { identity } = (await this.state.read()).header;
    checkName(identity, this.#name);
    if (identity.movedTo === undefined) {
      await this.pair(identity);
      const whole = await this.#wholeCopies();
      await this.#checkMemory(whole);
      for (const replica of this.all) if (!whole.includes(replica)) await disown(replica);
      for (const [from, to] of this.#directions()) this.#announce(to, await catchUp(from, to));
      await this.state.watchRevisions();
    }
    if (doubts !== this.#doubts) return;
    for (const replica of this.all) replica.missed = undefined;
    this.#settledDoubts = doubts;
  }

  /** The ledger goes first, so that its tree is kept in a conflict between two of one size. */
  #directions(): [from: Replica, to: Replica][] {
    const { state, ledger } = this;
    if (!ledger) return [];
    return [
      [ledger, state],
      [state, ledger],
    ];
  }

  async #findLedger(identity: Identity): Promise<Replica | undefined> {
    const store = await this.source?.find(identity);
    if (ledgerOf(identity)) {
      if (!store) throw missingLedger('this process has not been given one');
      return this.#watch(new Replica('ledger', store));
    }
    // The state names no ledger, but it may be a copy from before it had one. That ledger then knows better.
    const ledger = store && new Replica('ledger', store);
    const known = (await ledger?.header())?.identity;
    const isLater =
      known && isRelated(identity, known) && mergeIdentity(identity, known)?.ledger !== undefined;
    return ledger && isLater ? this.#watch(ledger) : undefined;
  }

  /** The copies that have lost no rows. Throws if there is none. */
  async #wholeCopies(): Promise<Replica[]> {
    const whole: Replica[] = [];
    for (const replica of this.all) if (await hasAllRows(replica)) whole.push(replica);
    if (whole.length === 0) throw incomplete(this.state);
    return whole;
  }

  /** Halts the state if each of these copies lacks what this process has itself seen. */
  async #checkMemory(whole: readonly Replica[]): Promise<void> {
    const position = whole.some(({ missed }) => missed) && this.seen()?.position;
    if (!position) return;
    for (const replica of whole) {
      const counts = await replica.counts(runsOf([position]));
      if (containsPosition((await replica.read()).header, counts, position)) return;
    }
    for (const replica of this.all) await haltReplica(replica);
    throw haltedError(WENT_BACK);
  }

  #announce(replica: Replica, { heads, wentBack, conflicts }: Repairs): void {
    for (const origin of conflicts) this.report({ kind: 'conflict', origin });
    if (!wentBack) return;
    replica.beginRun();
    this.report({ kind: 'repair', copy: replica.role, heads });
  }

  #watch(replica: Replica): Replica {
    replica.store.onConnect?.(() => this.doubt());
    replica.onLoss = () => this.doubt();
    replica.onAdvance = () => this.onAdvance?.();
    return replica;
  }
}

function runsOf(positions: readonly Position[]): string[] {
  return positions.flatMap(({ progress, ledger }) => Object.keys({ ...progress, ...ledger }));
}

function haltReplica(replica: Replica): Promise<unknown> {
  return untilSwapped(async () => {
    const { header } = await replica.read();
    const { halt, revision } = header.identity;
    const identity = { ...header.identity, halt: WENT_BACK, revision: revision + 1 };
    return halt !== undefined || replica.commit(header, { identity });
  });
}
