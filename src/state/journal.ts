// The journal: one append-only history of all that the cosigner does. Everything here is pure.
//
// Each entry's hash covers the hash before it, so a position names a whole history. Comparing two copies, or a copy
// and the anchor, is then one question: does this journal contain that position?

import { hash as digest, randomBytes } from 'node:crypto';
import { base64 } from '../formats/encoding.ts';
import { formatTime } from '../formats/time.ts';
import { sameTree } from '../merkle/tree.ts';
import type {
  Entry,
  EntryKind,
  Head,
  Header,
  Identity,
  LearntLog,
  Position,
  Query,
  Rows,
  Writes,
} from '../store/store.ts';
import { isSound, type LogName } from './head.ts';
import { NO_TALLIES, type Retention, tally } from './pruning.ts';

/** The hash before the first entry. */
export const NO_HASH = '0'.repeat(64);

export function randomId(): string {
  return randomBytes(8).toString('hex');
}

export function positionOf({ identity, index, hash }: Header): Position {
  return { id: identity.id, index, hash };
}

/** Whether the journal has this very hash at this index. The rows must have been read with that index. */
export function holds({ header, entries }: Rows, { index, hash }: Position): boolean {
  if (!header || index > header.index) return false;
  return (index === header.index ? header : entries.get(index))?.hash === hash;
}

/** The same, except that a pruned position counts if the journal had that id at that index. */
export function contains(rows: Rows, position: Position): boolean {
  const { header, entries } = rows;
  if (
    !header ||
    position.index > header.horizon ||
    position.index >= header.index ||
    entries.has(position.index)
  )
    return holds(rows, position);
  const { formerIds, id } = header.identity;
  return (formerIds.find(({ through }) => through >= position.index)?.id ?? id) === position.id;
}

/** An entry as `cosigner history --json` prints it, apart from its hash. */
export function contentOf({ index, time, kind, tree, detail }: Omit<Entry, 'hash'>): object {
  const { origin, size, root } = tree ?? {};
  const fields = {
    index,
    time: formatTime(time),
    kind,
    origin,
    size: size?.toString(),
    root: root && base64(root),
  };
  return Object.assign(fields, detail);
}

export function hashEntry(previous: string, entry: Omit<Entry, 'hash'>): string {
  return digest('sha256', previous + JSON.stringify(contentOf(entry)), 'hex');
}

/** One thing that happens, and that becomes one entry. */
export interface Step {
  readonly kind: EntryKind;
  /** In seconds. By default it is the time of the write. */
  readonly time?: number;
  readonly detail?: Entry['detail'];
  /** `from` is the head that was read. Whatever `to` does not mention stays as it was. */
  readonly head?: {
    readonly log: LogName;
    readonly from: Head | undefined;
    readonly to: Partial<Head> & Pick<Head, 'origin' | 'size' | 'root' | 'time'>;
  };
  readonly identity?: Identity;
  /** Logs that the state does not have yet. */
  readonly logs?: readonly LearntLog[];
}

/** Steps that are decided within the transaction that takes them, from the rows of this query. */
export interface Steps extends Query {
  readonly nowMs: number;
  decide(rows: Rows): Step[];
}

/** Entries on their way into a store, with all that follows from them. Nothing else makes an entry or a head. */
export class Draft {
  header: Header | undefined;
  readonly #rows: Rows;
  readonly #now: number;
  readonly #retention: Retention | undefined;
  readonly #entries: Entry[] = [];
  readonly #heads = new Map<string, Head>();
  readonly #logs: (readonly LearntLog[])[] = [];

  /** `rows` must have been read with every head that is to be written. Without a retention, nothing is pruned. */
  constructor(rows: Rows, nowMs: number, retention?: Retention) {
    this.header = rows.header;
    this.#rows = rows;
    this.#now = Math.floor(nowMs / 1000) || 0;
    this.#retention = retention;
  }

  head(key: string): Head | undefined {
    return this.#heads.get(key) ?? this.#rows.heads.get(key);
  }

  /** Gives the index of the new entry. */
  append(step: Step): number {
    const { kind, time = this.#now, logs } = step;
    const before = this.header;
    let identity = step.identity ?? before?.identity;
    if (!identity) throw new Error('the first entry must give the state its identity');
    if (step.identity ?? logs) identity = { ...identity, revision: (before?.identity.revision ?? 0) + 1 };
    const index = (before?.index ?? 0) + 1;
    const head = step.head && this.#writeHead(step.head);
    // Random bytes make sure that two states which do the same thing apart from each other never seem to be one.
    const isSignature = kind === 'signed' || kind === 'repeated' || kind === 'pending';
    const detail = isSignature ? (step.detail ?? {}) : { ...step.detail, nonce: randomId() };
    const tree = head && { origin: head.origin, size: head.size, root: head.root };
    const hash = hashEntry(before?.hash ?? NO_HASH, { index, time, kind, tree, detail });
    this.#entries.push({ index, hash, time, kind, tree, detail });
    if (logs) this.#logs.push(logs);
    const tallies = tally(before?.tallies ?? NO_TALLIES, kind, index, this.#retention);
    const anchored = this.#retention?.anchored || before?.anchored;
    this.header = {
      label: before?.label,
      identity,
      index,
      hash,
      confirmed: this.#retention?.confirmed ?? before?.confirmed,
      horizon: Math.max(before?.horizon ?? 0, tallies.signed.pruned, tallies.repeated.pruned),
      anchored: anchored === Infinity ? undefined : anchored,
      tallies,
      revisions: (before?.revisions ?? 0) + (head ? 1 : 0),
      logs: (before?.logs ?? 0) + (logs?.length ?? 0),
    };
    return index;
  }

  /** Undefined if nothing has been appended. */
  writes(): (Writes & { header: Header }) | undefined {
    const { header } = this;
    if (!header || this.#entries.length === 0) return undefined;
    return { header, entries: this.#entries, heads: this.#heads, logs: this.#logs.flat() };
  }

  /** The one writer of heads. No entry shrinks a tree or swaps it for another of its size, unless that never left. */
  #writeHead({ log, to }: NonNullable<Step['head']>): Head {
    const from = this.head(log.hash);
    if (from && to.size <= from.size && !sameTree(to, from) && isSound(from, log)) {
      if (from.hold?.kind !== 'disputed' || to.size < from.hold.size)
        throw new Error(`an entry would take a tree of size ${from.size} back to ${to.size}`);
    }
    const head: Head = Object.assign({}, from, to, { revision: (from?.revision ?? 0) + 1 });
    this.#heads.set(log.hash, head);
    return head;
  }
}
