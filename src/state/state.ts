// What we have signed, as the rest of the program sees it. This file has rules 1 and 2 of docs/architecture.md.
//
// A read gives only what the ledger has confirmed, and an append succeeds only once the ledger has confirmed it. Within
// a process, one batch of reads or of appends runs at a time, so nothing here races with itself.

import { CosignerError } from '../errors.ts';
import { sameTree } from '../merkle/tree.ts';
import type { Entry, EntryKind, Head, Header, Identity, JournalStore, Query, Rows } from '../store/store.ts';
import type { AnchorRecord } from './anchor-record.ts';
import { Batch, Queue } from './batch.ts';
import { ledgerLabel, needsLedger, type Side } from './compare.ts';
import { appendTo, sameTop, swap } from './copy.ts';
import { type Found, remember } from './forgotten.ts';
import { isSound, type LogName, logNamed } from './head.ts';
import { describeHalt, newIdentity } from './identity.ts';
import { Draft, holds, positionOf, type Step } from './journal.ts';
import { DEFAULT_KEEP } from './pruning.ts';
import { type ReplicaOptions, Replicas } from './replicas.ts';
import { retryOnConflict } from './retry.ts';

export interface View {
  readonly header: Header;
  readonly head: Head | undefined;
}

export interface StateOptions extends ReplicaOptions {
  /** How many entries of signatures the journal keeps. */
  readonly keep?: number | undefined;
}

interface Change {
  readonly identity: Identity;
  readonly steps: readonly Step[];
}

export class State {
  readonly name: string;
  readonly replicas: Replicas;
  /** No entry is pruned from this index on, because the anchor may still name it. */
  anchored = 0;
  /** Is told when this process makes or sees a later entry. */
  onAdvance: (() => void) | undefined;
  readonly #keep: number;
  readonly #queue = new Queue();
  readonly #reads: Batch<{ key: string | undefined; isFresh: boolean }, View>;
  readonly #appends: Batch<Change, number | false>;
  /** Where the state was after the last batch. It has been confirmed, unless the state is halted. */
  #last: Header | undefined;
  /** The highest revision that this process has seen of each head, since rows can go back without the header. */
  readonly #revisions = new Map<string, number>();
  #hasAppended = false;
  #hasFailed = false;

  constructor(store: JournalStore, name: string, options: StateOptions = {}) {
    this.name = name;
    this.replicas = new Replicas(store, name, options);
    this.#keep = options.keep ?? store.keep ?? DEFAULT_KEEP;
    this.#reads = new Batch(this.#queue, (reads) => this.#read(reads));
    this.#appends = new Batch(this.#queue, (changes) => this.#append(changes), store.gatherMs);
  }

  /** Uses the state's own store, for what the rules do not cover: lists of rows, and evidence. */
  use<T>(action: (store: JournalStore) => Promise<T>): Promise<T> {
    return this.replicas.state.use(action);
  }

  /** A position that is confirmed needs no read of the ledger. `isFresh` reads it anyway, in case a clone is ahead. */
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
    const { clock, report } = this.replicas;
    const step = await this.change(logNamed(origin), ({ header, head }) =>
      remember(header.identity, head, found, clock()),
    );
    if (step?.head?.to.hold?.kind === 'forgotten') report({ kind: 'forgotten', origin, size });
    if (step?.identity?.halt) report({ kind: 'halt', reason: describeHalt(step.identity.halt) });
  }

  /** Applies rules 3 and 4 now, with these records of the anchor. */
  reconcile(records?: readonly AnchorRecord[]): Promise<Side> {
    return this.#queue.run(() => this.#reconcile({}, records));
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
    const { replicas } = this;
    const query = { heads: [...new Set(reads.flatMap(({ key }) => key ?? []))] };
    let rows =
      replicas.isSuspect || reads.some(({ isFresh }) => isFresh)
        ? undefined
        : await replicas.state.read(query);
    if (!rows || replicas.isSuspect || !this.#last || !sameTop(rows, { header: this.#last }))
      rows = await this.#reconcile(query);
    const wentBack = (seen: Rows): boolean =>
      query.heads.some((key) => (seen.heads.get(key)?.revision ?? 0) < (this.#revisions.get(key) ?? 0));
    if (wentBack(rows)) {
      replicas.suspect();
      rows = await this.#reconcile(query);
      this.#revisions.clear();
    }
    const { header, heads } = rows as Side;
    for (const [key, { revision }] of heads) this.#revisions.set(key, revision);
    return reads.map(({ key }) => ({ header, head: key === undefined ? undefined : heads.get(key) }));
  }

  async #append(changes: readonly Change[]): Promise<(number | false)[]> {
    const { replicas } = this;
    const last = this.#last && positionOf(this.#last);
    const confirmed = replicas.confirmed && positionOf(replicas.confirmed);
    const heads = changes.flatMap(({ steps }) => steps.flatMap(({ head }) => head?.log.hash ?? []));
    let attempt: { base: Rows; draft: Draft; indexes: (number | false)[] } | undefined;

    // Rule 1. Every head was read at or before the last position, which the state must still have.
    const decide = (base: Rows): ReturnType<Draft['writes']> => {
      const draft = new Draft(base, replicas.clock(), {
        keep: this.#keep,
        confirmed,
        anchored: this.anchored,
      });
      const isIntact = last !== undefined && holds(base, last) && !base.header?.label;
      const indexes = changes.map(
        (change) =>
          isIntact && isUnchanged(draft, change) && change.steps.reduce((_, step) => draft.append(step), 0),
      );
      attempt = { base, draft, indexes };
      return draft.writes();
    };
    const hadFailed = this.#hasFailed;
    this.#hasFailed = true;
    await this.use((store) => store.write({ heads, entries: last && [last.index] }, decide));
    const { base, draft, indexes } = attempt as NonNullable<typeof attempt>;
    const writes = draft.writes();
    // Rule 2.
    const isConfirmed = writes !== undefined && (await this.#confirm(base.header as Header, writes));
    this.#hasFailed = hadFailed && !writes;
    if (!isConfirmed) return changes.map(() => false);
    for (const [key, { revision }] of writes.heads ?? []) this.#revisions.set(key, revision);
    // A process anchors its first entry at once, so that of two twins the second to sign is stopped.
    if (!this.#hasAppended) replicas.epoch++;
    this.#hasAppended = true;
    return indexes;
  }

  /** Nearly always the ledger is just where the state was, and takes the same writes. Otherwise rule 3 decides. */
  async #confirm(base: Header, writes: NonNullable<ReturnType<Draft['writes']>>): Promise<boolean> {
    const { replicas } = this;
    const { ledger } = replicas;
    const { header } = writes;
    const label = ledgerLabel(header.identity);
    const isLevel = base.hash === replicas.confirmed?.hash && !replicas.isSuspect;
    const isTaken =
      isLevel &&
      (ledger
        ? await swap(ledger, { header: { ...base, label } }, { ...writes, header: { ...header, label } })
        : !needsLedger(header.identity));
    if (!isTaken) return holds(await this.#reconcile({ entries: [header.index] }), positionOf(header));
    replicas.confirm(header);
    this.#advance(header);
    return true;
  }

  async #reconcile(query: Query, records?: readonly AnchorRecord[]): Promise<Side> {
    const side = await this.replicas.reconcile(query, records);
    this.#advance(side.header);
    return side;
  }

  #advance(header: Header): void {
    const isLater = header.hash !== this.#last?.hash;
    this.#last = header;
    if (isLater) this.onAdvance?.();
  }
}

function isUnchanged(draft: Draft, { identity, steps }: Change): boolean {
  const now = draft.header?.identity;
  return (
    now?.id === identity.id &&
    now.revision === identity.revision &&
    steps.every(({ head }) => !head || isSameHead(head.from, draft.head(head.log.hash)))
  );
}

function isSameHead(read: Head | undefined, stored: Head | undefined): boolean {
  return read && stored ? read.revision === stored.revision && sameTree(read, stored) : read === stored;
}
