// Brings the state and its ledger to one position, by rules 3 and 4 of docs/architecture.md, or halts them.
//
// One call runs at a time, which state.ts sees to. Other processes may write at any moment, so each write is a
// compare-and-swap, and the comparison starts again if it loses.

import { misconfigured } from '../errors.ts';
import { headKey } from '../store/rows.ts';
import type {
  Halt,
  Header,
  Identity,
  JournalStore,
  LedgerName,
  Position,
  Query,
  Rows,
} from '../store/store.ts';
import { accountsFor, type AnchorRecord } from './anchor-record.ts';
import {
  isLedgerOf,
  isMoving,
  isRolledBack,
  NAMES_A_LEDGER,
  needsLedger,
  rollbackOf,
  type Side,
  winnerOf,
  wrongLedger,
} from './compare.ts';
import { appendTo, copy } from './copy.ts';
import { type Found, reasonOfHold, rememberAll } from './forgotten.ts';
import { isSound } from './head.ts';
import { checkName, describeHalt, hasSigned } from './identity.ts';
import { contains, holds, positionOf, type Step } from './journal.ts';
import { LedgerFault, missingLedger, Replica, type Role } from './replica.ts';
import { retryOnConflict } from './retry.ts';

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

export interface ReplicaOptions {
  readonly ledger?: LedgerSource | undefined;
  readonly onEvent?: ((event: StateEvent) => void) | undefined;
  /** Is called when either copy has an earlier format. It gives false if it has left both as they were. */
  readonly upgrade?: ((replicas: Replicas) => Promise<boolean>) | undefined;
  /** For the times of entries. It is `Date.now` by default. */
  readonly clock?: (() => number) | undefined;
}

export class Replicas {
  readonly name: string;
  readonly state: Replica;
  /** It is looked for at the first read. */
  ledger: Replica | undefined;
  readonly source: LedgerSource | undefined;
  readonly report: (event: StateEvent) => void;
  readonly clock: () => number;
  /** Reads the anchor. A command that opens no key may be unable to. */
  readAnchor: (() => Promise<AnchorRecord[]>) | undefined;
  /** The latest header that this process has seen confirmed. */
  confirmed: Header | undefined;
  /** Grows whenever the anchor must be compared again before a signature leaves. */
  epoch = 0;
  /** Whether a copy may have been replaced since both were last audited. */
  isSuspect = true;
  readonly #upgrade: ReplicaOptions['upgrade'];

  constructor(store: JournalStore, name: string, options: ReplicaOptions) {
    this.name = name;
    this.state = this.#watch(new Replica('state', store));
    this.source = options.ledger;
    this.report = options.onEvent ?? (() => undefined);
    this.clock = options.clock ?? Date.now;
    this.#upgrade = options.upgrade;
  }

  suspect(): void {
    this.isSuspect = true;
    this.epoch++;
  }

  /** Call it only with a header that contains the last one. */
  confirm(header: Header): void {
    const before = this.confirmed;
    if (isRolledBack(header)) return;
    if (before?.identity.id !== header.identity.id || hasSigned(before) !== hasSigned(header)) this.epoch++;
    this.confirmed = header;
  }

  async findLedger(identity: Pick<Identity, 'ledger'>): Promise<Replica | undefined> {
    const store = this.ledger ? undefined : await this.source?.find(identity);
    return store ? (this.ledger = this.#watch(new Replica('ledger', store))) : this.ledger;
  }

  /** Gives rows of the state at a position that the ledger has too, unless the state is halted. */
  reconcile(query: Query = {}, records?: readonly AnchorRecord[]): Promise<Side> {
    let losses = 0;
    return retryOnConflict(async () => {
      // A copy that keeps losing its swap may have rows that do not add up.
      const audits = this.isSuspect || ++losses % 10 === 0;
      this.isSuspect = false;
      let side: Side | false = false;
      try {
        if (audits) records ??= await this.readAnchor?.();
        const sides = await this.compare(query, records ?? [], audits);
        if (sides && sides.winner !== sides.state && !records && this.readAnchor)
          records = await this.readAnchor();
        else if (sides) side = await this.#settle(sides, records ?? []);
      } catch (error) {
        await this.#haltIfAlone(error).catch(() => undefined);
        throw error;
      } finally {
        if (audits && !side) this.isSuspect = true;
      }
      return !(this.isSuspect as boolean) && side;
    });
  }

  /** Reads the ledger and then the state, and writes nothing but an upgrade. False if it must be called again. */
  async compare(
    query: Query,
    records: readonly AnchorRecord[],
    audits: boolean,
  ): Promise<{ state: Side; ledger: Side | undefined; winner: Side } | false> {
    const indexes = [...records.map(({ index }) => index), this.confirmed?.index ?? 1];
    const other = await this.ledger?.read({ entries: indexes });
    const entries = [...indexes, ...(query.entries ?? []), other?.header?.index ?? 1];
    const own = await this.state.read({ heads: query.heads, entries });
    if ((own.old ?? other?.old) && (await this.#upgrade?.(this))) return false;
    const { header } = own;
    if (!header) throw this.state.empty();
    if (header.label?.kind === 'ledger') throw misconfigured(NAMES_A_LEDGER);
    const { identity } = header;
    const isNeeded = needsLedger(identity) && !isMoving(identity);
    // A state that names no ledger may be a copy from before it had one. That ledger then knows better.
    if (!other && !isMoving(identity) && (audits || isNeeded) && (await this.findLedger(identity)))
      return false;

    let ledger: Side | undefined;
    if (this.ledger && other?.header && isLedgerOf(identity, other.header) && !isMoving(identity)) {
      ledger = {
        ...other,
        header: other.header,
        replica: this.ledger,
        audit: audits ? await this.ledger.audit() : undefined,
      };
    } else if (isNeeded && !header.label) {
      checkName(identity, this.name);
      if (other?.header) throw wrongLedger(identity, other.header);
      throw missingLedger(
        other?.old
          ? 'an older one is in its place'
          : other
            ? 'it is empty'
            : 'this process has not been given one',
      );
    }
    const state = {
      ...own,
      header,
      replica: this.state,
      audit: audits ? await this.state.audit() : undefined,
    };
    let winner = winnerOf(state, ledger);
    if (winner === ledger) {
      // Rule 4 now needs more of the ledger, which may have grown meanwhile.
      const again = await ledger.replica.read({
        entries: [...entries, header.index, header.confirmed?.index ?? 1],
      });
      if (!again.header || !holds(again, positionOf(ledger.header)) || !isLedgerOf(identity, again.header))
        return false;
      winner = ledger = { ...ledger, ...again, header: again.header };
    }
    checkName(winner.header.identity, this.name);
    return { state, ledger, winner };
  }

  /** Takes the next step toward agreement. It gives the state once that is reached, and false until then. */
  async #settle(
    { state, ledger, winner }: { state: Side; ledger: Side | undefined; winner: Side },
    records: readonly AnchorRecord[],
  ): Promise<Side | false> {
    const seen = this.confirmed && positionOf(this.confirmed);
    const loser = winner === state ? ledger : state;
    const halt = rollbackOf(winner, records, [seen, winner === state ? undefined : state.header.confirmed]);
    const stop = ({ replica, header }: Side, reason: Halt): Promise<false> =>
      this.#halt(
        replica,
        reason,
        positionOf(header),
        (rows) => rows.header?.identity.id === header.identity.id && holds(rows, positionOf(header)),
      );
    if (halt && !isRolledBack(winner.header) && !isMoving(winner.header.identity)) return stop(winner, halt);

    if (loser === state && isRolledBack(winner.header) && !contains(winner, positionOf(state.header))) {
      // The state may have what the ledger has lost, so it is halted where it stands, for the recovery to read.
      return isRolledBack(state.header) ? state : stop(state, winner.header.identity.halt as Halt);
    }
    if (loser === state) {
      const heads = await repairState(winner, state, this.clock());
      if (heads !== false) this.#repaired('state', heads);
      return false;
    }
    const isFlawed = loser?.audit?.isFlawed === true && (loser.audit.lacksTrees || !state.audit?.isFlawed);
    if (loser && (loser.header.hash !== state.header.hash || isFlawed)) {
      const { label } = loser.header;
      const heads = await copy(this.state, loser.replica, {
        source: state.header,
        target: loser,
        label,
        isWhole: isFlawed,
      });
      // Another process may have copied the same entries first.
      if (heads === false && (isFlawed || !(await this.#hasConfirmed(loser.replica, state.header))))
        return false;
      const known = [
        seen,
        state.header.confirmed,
        ...records.filter(({ id }) => id === state.header.identity.id),
      ];
      if (
        heads !== false &&
        (isFlawed || known.some((position) => position && position.index > loser.header.index))
      )
        this.#repaired('ledger', heads);
      // Now that the two are level, the ledger can mend the state.
      if (state.audit?.isFlawed && !loser.audit?.isFlawed) return false;
    }
    if (!halt) this.confirm(state.header);
    return state;
  }

  async #hasConfirmed(ledger: Replica, header: Header): Promise<boolean> {
    const rows = await ledger.read({ entries: [header.index] });
    return holds(rows, positionOf(header)) && isLedgerOf(header.identity, rows.header as Header);
  }

  /**
   * While the ledger is away, a state that has gone back is halted by itself. If the ledger returns, it wins and the halt
   * is dropped. If it does not, as after a restore from before there was one, the halt stands.
   */
  async #haltIfAlone(error: unknown): Promise<void> {
    if (!this.confirmed || !(error instanceof LedgerFault)) return;
    const seen: Position = positionOf(this.confirmed);
    await this.#halt(this.state, { kind: 'rolled back' }, seen, (rows) => !accountsFor(rows, seen));
  }

  /** Halts one copy, if its rows at this position still call for that. */
  async #halt(
    replica: Replica,
    halt: Halt,
    { index }: Position,
    isDue: (rows: Rows) => boolean,
  ): Promise<false> {
    const reason = describeHalt(halt);
    const decide = (rows: Rows): Step[] =>
      rows.header && !isRolledBack(rows.header) && !isMoving(rows.header.identity) && isDue(rows)
        ? [{ kind: 'halted', detail: { reason }, identity: { ...rows.header.identity, halt } }]
        : [];
    if (await appendTo(replica, { entries: [index], nowMs: this.clock(), decide }))
      this.report({ kind: 'halt', reason });
    return false;
  }

  #repaired(role: Role, heads: number): void {
    this.epoch++;
    this.report({ kind: 'repair', copy: role, heads });
  }

  #watch(replica: Replica): Replica {
    replica.store.onConnect?.(() => this.suspect());
    return replica;
  }
}

/** Copies the ledger over the state. A forgotten cosignature that only the state knew of is remembered again at once. */
export async function repairState(
  ledger: Pick<Side, 'replica' | 'header'>,
  state: Pick<Side, 'replica' | 'header' | 'audit'>,
  nowMs: number,
): Promise<number | false> {
  const isLevel = holds(
    await ledger.replica.read({ entries: [state.header.index] }),
    positionOf(state.header),
  );
  const onTop = rememberAll(isLevel ? [] : await reasonsOfHolds(state.replica), nowMs);
  return copy(ledger.replica, state.replica, {
    source: ledger.header,
    target: state,
    isWhole: state.audit?.isFlawed,
    onTop,
  });
}

export async function reasonsOfHolds(replica: Replica): Promise<Found[]> {
  const held = (await replica.use((store) => store.heads())).filter(({ hold }) => hold);
  const { heads } = await replica.read({ heads: held.map(headKey) });
  return [...heads].flatMap(([hash, head]) => (isSound(head, { hash }) ? reasonOfHold(head) : []));
}

/** A source that gives this store, or none, and makes nothing. */
export function fixedLedger(store: JournalStore | undefined): LedgerSource {
  return {
    find: () => Promise.resolve(store),
    make: () => Promise.resolve(undefined),
    close: () => Promise.resolve(),
  };
}
