// What we have signed, as the rest of the program sees it.
//
// This class decides nothing. It gathers reads and appends into batches, and runs one batch at a time through commit.ts.

import { CosignerError } from '../errors.ts';
import type { Entry, EntryKind, Head, Header, Identity, JournalStore } from '../store/store.ts';
import type { AnchorRecord } from './anchor-record.ts';
import { Batch, Queue } from './batch.ts';
import { appendConfirmed, type Change, readConfirmed } from './commit.ts';
import type { Side } from './compare.ts';
import { appendTo } from './copy.ts';
import { type Found, remember } from './forgotten.ts';
import { isSound, type LogName, logNamed } from './head.ts';
import { checkName, newIdentity } from './identity.ts';
import type { Step } from './journal.ts';
import { reconcile } from './reconcile.ts';
import { describeHalt } from './halts.ts';
import { Replicas, type StateOptions } from './replicas.ts';
import { retryOnConflict } from './retry.ts';

export interface View {
  readonly header: Header;
  readonly head: Head | undefined;
}

export class State {
  readonly name: string;
  readonly replicas: Replicas;
  readonly #queue = new Queue();
  readonly #reads: Batch<{ key: string | undefined; isFresh: boolean }, View>;
  readonly #appends: Batch<Change, number | false>;
  #hasFailed = false;

  constructor(store: JournalStore, name: string, options: StateOptions = {}) {
    this.name = name;
    this.replicas = new Replicas(store, name, options);
    this.#reads = new Batch(this.#queue, (reads) => this.#read(reads));
    this.#appends = new Batch(this.#queue, (changes) => this.#append(changes), store.gatherMs);
  }

  /** Uses the state's own store, for what the rules do not cover: lists of rows, and evidence. */
  use<T>(action: (store: JournalStore) => Promise<T>): Promise<T> {
    return this.replicas.state.use(action);
  }

  /** `isFresh` reads the ledger even if the state has not changed, in case a clone of it is ahead. */
  async read(log?: LogName, isFresh = false): Promise<View> {
    let view = await this.readUnchecked(log, isFresh);
    const isDamaged = (): boolean => log !== undefined && view.head !== undefined && !isSound(view.head, log);
    if (isDamaged() && this.replicas.ledger) {
      this.replicas.suspect();
      view = await this.readUnchecked(log);
    }
    if (!isDamaged()) return view;
    throw new CosignerError('held', 'the stored tree of this log is damaged. Run "cosigner doctor"');
  }

  /** Its head may be damaged. */
  readUnchecked(log?: LogName, isFresh = false): Promise<View> {
    return this.#reads.add({ key: log?.hash, isFresh });
  }

  /**
   * Appends the steps together, and gives the last one's index once the ledger has it. False if the identity or one of
   * their heads is no longer as it was read, or if the entries were dropped in favour of the ledger's.
   */
  append({ identity }: Header, steps: readonly Step[]): Promise<number | false> {
    return this.#appends.add({ identity, steps });
  }

  /** Reads, decides and appends, and starts again if another writer gets there first. Gives the step, if it took one. */
  async change(
    log: LogName | undefined,
    decide: (view: View) => Step | undefined,
  ): Promise<Step | undefined> {
    return retryOnConflict(async () => {
      const view = await this.read(log, true);
      const step = decide(view);
      return step && (await this.append(view.header, [step])) !== false && step;
    });
  }

  /** Changes the identity, and makes no entry if that leaves it as it was. */
  async amend(
    kind: EntryKind,
    edit: (identity: Identity) => Identity,
    detail?: Entry['detail'],
  ): Promise<void> {
    await this.change(undefined, ({ header }) => {
      const identity = edit(header.identity);
      return JSON.stringify(identity) === JSON.stringify(header.identity)
        ? undefined
        : { kind, identity, detail };
    });
  }

  /** Gives an empty store its first entry, and does nothing to any other. */
  async create(): Promise<void> {
    const step: Step = { kind: 'created', identity: newIdentity(this.name), detail: { name: this.name } };
    await appendTo(this.replicas.state, {
      nowMs: this.replicas.clock(),
      decide: ({ header }) => (header ? [] : [step]),
    });
  }

  /** Takes note of a tree that we have cosigned, if the state does not know it. That holds the log, and may halt all. */
  async remember(found: Found): Promise<void> {
    const { origin, size } = found;
    const { report } = this.replicas;
    const step = await this.change(logNamed(origin), ({ header, head }) =>
      remember(header.identity, head, found),
    );
    if (step?.head?.to.hold?.kind === 'forgotten') report({ kind: 'forgotten', origin, size });
    if (step?.identity?.halt) report({ kind: 'halt', reason: describeHalt(step.identity.halt) });
  }

  /** Applies rules 3 and 4 now, with these records of the anchor. */
  reconcile(records?: readonly AnchorRecord[]): Promise<Side> {
    return this.#queue.run(() => reconcile(this.replicas, {}, records));
  }

  /** Throws if either copy is failing. After a failed append, only a write shows that it has healed. */
  async probe(): Promise<void> {
    await this.reconcile();
    if (!this.#hasFailed) return;
    for (const replica of [this.replicas.state, this.replicas.ledger])
      await replica?.use((store) => store.write({}, ({ header }) => header && { header }));
    this.#hasFailed = false;
  }

  async close(): Promise<void> {
    await this.#reads.flush();
    await this.#appends.flush();
    try {
      await this.use((store) => store.close());
    } finally {
      await this.replicas.source?.close();
    }
  }

  async #read(reads: readonly { key: string | undefined; isFresh: boolean }[]): Promise<View[]> {
    const keys = [...new Set(reads.flatMap(({ key }) => key ?? []))];
    const { header, heads } = await readConfirmed(
      this.replicas,
      keys,
      reads.some(({ isFresh }) => isFresh),
    );
    checkName(header.identity, this.name);
    return reads.map(({ key }) => ({ header, head: key === undefined ? undefined : heads.get(key) }));
  }

  async #append(changes: readonly Change[]): Promise<(number | false)[]> {
    const hadFailed = this.#hasFailed;
    this.#hasFailed = true;
    const indexes = await appendConfirmed(this.replicas, changes);
    this.#hasFailed = hadFailed && indexes.every((index) => index === false);
    return indexes;
  }
}
