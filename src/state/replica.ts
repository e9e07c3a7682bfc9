// One copy of what we have signed, the state's store or the ledger's, and what this process has seen of it.
//
// Commits are counted under the random name of a run. A run never goes on after one of its commits may have been
// lost, so a run and a count name one commit for good. A copy that contains a commit has all that came before it.

import { CosignerError, explain, misconfigured } from '../errors.ts';
import {
  type Change,
  DamagedState,
  type Header,
  isBehind,
  isCommit,
  isDamage,
  type Progress,
  type Repair,
  type Store,
} from '../store/store.ts';
import { originHash } from '../formats/checkpoint.ts';
import { NO_STATE } from '../store/format.ts';
import { hasSigned, randomId } from './identity.ts';
import type { View } from './ledger.ts';

export type Role = 'state' | 'ledger';
export type Writes = Omit<Change, 'basis' | 'writer' | 'run'>;
type Repairs = Omit<Repair, 'basis' | 'writer' | 'run'>;

/** An outage or a loss of the ledger, as against one of the state. */
export class LedgerFault extends CosignerError {}

interface Run {
  readonly name: string;
  /** How many of its commits the store has confirmed, and the highest count that it gave one. */
  confirmed: number;
  highest: number;
}

const newRun = (): Run => ({ name: randomId(), confirmed: 0, highest: 0 });

export class Replica {
  readonly role: Role;
  readonly store: Store;
  /** Whether the last commit failed. */
  unwritable = false;
  /** What this process had seen before the copy went back. It stays set until the copy has been repaired. */
  missed: Header | undefined;
  /** How often the copy has been seen to go back. */
  rollbacks = 0;
  /** Grows whenever the anchor must be compared again before a signature leaves. */
  epoch = 0;
  /** Is told when the copy, or one of its heads, is seen to have gone back. */
  onLoss: (() => void) | undefined;
  /** Is told when this process makes or sees a later commit. */
  onAdvance: (() => void) | undefined;
  #seen: Header | undefined;
  #run = newRun();
  /**
   * The highest revision that this process has seen of each head, since rows can go back without the header. It is
   * kept for the state only, because each of the ledger's heads is compared with the state's.
   */
  #revisions = new Map<string, number>();

  constructor(role: Role, store: Store) {
    this.role = role;
    this.store = store;
  }

  /** The latest header that this process has seen. */
  get seen(): Header | undefined {
    return this.missed ?? this.#seen;
  }

  /** Uses the store. Its errors may quote what was being written, so they go no further than `cause`. */
  async use<T>(action: (store: Store) => Promise<T>): Promise<T> {
    try {
      return await action(this.store);
    } catch (error) {
      if (error instanceof CosignerError) throw error;
      const said = explain(error).replace(/[A-Za-z0-9+/]{80,}={0,2}/g, '…');
      const cause = isDamage(error) ? new DamagedState(`${said}. Run "cosigner doctor"`) : said;
      if (this.role === 'ledger')
        throw new LedgerFault('unavailable', 'the ledger is unavailable', { cause });
      throw new CosignerError('unavailable', 'the store is unavailable', { cause });
    }
  }

  /** Undefined for an empty store. */
  async header(): Promise<Header | undefined> {
    return (await this.use((store) => store.read())).header;
  }

  /** Reads the header and one head, and notices if the copy lacks a commit that this process has seen. */
  async read(hash = ''): Promise<View> {
    const seen = this.#seen;
    const revision = this.#revisions.get(hash) ?? 0;
    const { header, head } = await this.use((store) => store.read(hash || undefined));
    if (!header) {
      throw this.role === 'ledger'
        ? missingLedger('it is empty')
        : new CosignerError('unavailable', `the state is empty. ${NO_STATE}`);
    }
    if (this.role === 'state' && header.ledgerId !== undefined)
      throw misconfigured(
        '"state" names a ledger, or a copy of one. Correct "state", or move that file away',
      );
    if (seen && !(await this.#follows(header, seen))) this.#wentBack(this.#seen ?? seen);
    this.#see(header);
    if ((head?.revision ?? 0) < revision) this.onLoss?.();
    else if (head) this.#seeRevision(hash, head.revision);
    return { header, head };
  }

  /** For the time of a repair, which may lower a revision. */
  forgetRevisions(): void {
    this.#revisions.clear();
  }

  /** From now on, a read notices any head that is older than it is now. */
  async watchRevisions(): Promise<void> {
    const heads = await this.use((store) => store.heads());
    this.#revisions = new Map(heads.map(({ origin, revision }) => [originHash(origin), revision]));
  }

  /** The new header, or false if the copy has changed since `basis` was read. */
  commit(basis: Header | undefined, writes: Writes): Promise<Header | false> {
    return this.#write(basis, writes, (store, change) => store.commit(change));
  }

  /** The same for what is copied from another store, with its revisions. */
  repair(basis: Header | undefined, writes: Repairs): Promise<Header | false> {
    return this.#write(basis, writes, (store, change) => {
      if (store.repair) return store.repair({ ...change, replaces: writes.replaces });
      throw new CosignerError(
        'held',
        `the ${this.role} must be repaired, and its store has no "repair" method`,
      );
    });
  }

  /** How many commits of each run this copy contains, for these runs or for all. */
  async counts(names?: readonly string[]): Promise<Progress> {
    const runs = (await this.use(async (store) => store.runs?.(names && [...names, this.role]))) ?? {};
    const { header } = await this.read();
    const counts = { ...header.progress, ...this.commitOf(header) };
    // A restore of some tables only can leave a later table of runs, which claims commits that are gone.
    if ((runs[this.role] ?? 0) > (counts[this.role] ?? 0)) return counts;
    for (const [run, count] of Object.entries(runs)) counts[run] = Math.max(count, counts[run] ?? 0);
    return counts;
  }

  /** Names the latest commit of a header. Format 1, and a store without runs, have only the writers' counts. */
  commitOf({ latest, progress }: Header): Progress {
    return latest && this.store.runs ? { [latest.run]: latest.count } : progress;
  }

  beginRun(): void {
    this.#run = newRun();
  }

  async #write(
    basis: Header | undefined,
    writes: Writes,
    write: (store: Store, change: Change) => Promise<Header | undefined>,
  ): Promise<Header | false> {
    // The store must still have every commit that this process has seen, also those that came after the read.
    const { progress, latest } = this.#seen ?? {};
    const strictBasis = basis && progress ? { ...basis, progress, latest } : basis;
    const run = this.#run;
    // Adding new fields after a spread takes V8 many times as long as this.
    const change = Object.assign({}, writes, { basis: strictBasis, writer: this.role, run: run.name });
    let header: Header | undefined;
    try {
      header = await this.use((store) => write(store, change));
    } catch (error) {
      // The commit may have happened, and may yet be lost. A later one must not take its name.
      this.beginRun();
      this.unwritable = true;
      throw error;
    }
    if (!header) return false;
    this.unwritable = false;
    this.#see(header);
    for (const [hash, head] of writes.heads ?? []) this.#seeRevision(hash, head.revision);
    if (isCommit(writes)) this.#count(run, header);
    return header;
  }

  #seeRevision(hash: string, revision: number): void {
    if (this.role === 'state') this.#revisions.set(hash, Math.max(revision, this.#revisions.get(hash) ?? 0));
  }

  #count(run: Run, header: Header): void {
    if (++run.confirmed === 1) this.epoch++;
    if (header.latest?.run !== run.name) return;
    run.highest = Math.max(run.highest, header.latest.count);
    // The store gave two overlapping commits one count, so it went back between them and lacks the first.
    if (run.confirmed > run.highest)
      this.#wentBack({ ...header, latest: { run: run.name, count: run.confirmed } });
  }

  async #follows(header: Header, seen: Header): Promise<boolean> {
    const { id, formerIds } = header.identity;
    if (id !== seen.identity.id) return formerIds.includes(seen.identity.id);
    if (isBehind(header.progress, seen.progress)) return false;
    const commit = this.commitOf(seen);
    if (!seen.latest || !this.store.runs || !isBehind(this.commitOf(header), commit)) return true;
    return !isBehind((await this.use(async (store) => store.runs?.(Object.keys(commit)))) ?? {}, commit);
  }

  #wentBack(seen: Header): void {
    this.missed ??= seen;
    this.rollbacks++;
    this.#seen = undefined;
    this.beginRun();
    this.onLoss?.();
  }

  /** Replies can arrive out of order, so this keeps the later of two headers. */
  #see(header: Header): void {
    const seen = this.#seen;
    const isSame = seen?.identity.id === header.identity.id;
    if (
      seen &&
      !(isSame
        ? isBehind(seen.progress, header.progress)
        : header.identity.formerIds.includes(seen.identity.id))
    )
      return;
    this.#seen = header;
    // A state that has replaced the last one may have been made from nothing, and so may lack our run's commits.
    if (seen && !isSame) this.beginRun();
    if (!isSame || hasSigned(seen) !== hasSigned(header)) this.epoch++;
    this.onAdvance?.();
  }
}

export function missingLedger(finding: string): CosignerError {
  const cause =
    `${finding}. Put it back if you have it. If it is gone for good, run "cosigner state recover --accept", ` +
    'with --ledger if its place is gone too';
  return new LedgerFault('held', 'the ledger is missing', { cause });
}
