// How a journal travels through the released `Store`, which knows only an identity and heads. The identity carries the
// journal's header and its last few entries, and every earlier entry counts as pruned.

import { base64 } from '../formats/encoding.ts';
import { describeHalt } from '../state/halts.ts';
import { headRow, toHead, toHeader } from '../store/rows.ts';
import type { Entry, Head, Header } from '../store/store.ts';
import type * as released from './store.ts';

const WINDOW = 16;

/** An earlier release would change the heads behind the journal's back, so it is told that the state is halted. */
export const FENCE = 'it has format 3, which needs release 1.2.0 or later';

export interface Carried {
  readonly header: Header;
  readonly entries: readonly Entry[];
}

type PlainEntry = Omit<Entry, 'tree'> & { tree?: { origin: string; size: string; root: string } };

/** The index of the first entry to carry. Rule 3 needs the hashes of those unconfirmed, and rule 4 of those unanchored. */
export function firstCarried({ index, confirmed, anchored = index }: Header): number {
  return Math.max(1, Math.min(index - WINDOW + 1, confirmed?.index ?? index, anchored));
}

export function pack({ header, entries }: Carried, revision: number): released.Identity {
  const { name, role, id, keys, formerIds, disabledLogs, anchored, hold, halt, recoveredAt } =
    header.identity;
  const plain = entries.map(({ tree, ...entry }): PlainEntry => {
    return {
      ...entry,
      tree: tree && { origin: tree.origin, size: String(tree.size), root: base64(tree.root) },
    };
  });
  const identity = {
    ...{ name, role, id, revision, keys, disabledLogs, anchored, hold },
    formerIds: formerIds.map((former) => former.id),
    halt: halt && describeHalt(halt),
    everHeld: recoveredAt === undefined ? undefined : true,
    journal: { header, entries: plain },
  };
  return JSON.parse(JSON.stringify(identity)) as released.Identity;
}

/** Undefined for an identity of format 1 or 2. */
export function unpack(identity: released.Identity | undefined): Carried | undefined {
  if (identity?.journal === undefined) return undefined;
  const journal = identity.journal as { header: unknown; entries: PlainEntry[] };
  const header = toHeader(JSON.stringify(journal.header)).header as Header;
  const entries = journal.entries.map(({ tree, ...entry }) => {
    return {
      ...entry,
      tree: tree && { ...tree, size: BigInt(tree.size), root: Buffer.from(tree.root, 'base64') },
    };
  });
  // A copy from a pruned journal may lack some of them.
  const gap = entries.findLastIndex(({ index }, at) => index - 1 !== entries[at - 1]?.index);
  const horizon = Math.max(header.horizon, (entries[gap]?.index ?? header.index) - 1);
  return { header: { ...header, horizon }, entries };
}

export function toReleasedHead(head: Head): released.Head {
  const [origin, size, root, time, , cell, note] = headRow(head);
  return {
    origin,
    size,
    root,
    time,
    revision: head.revision,
    released: cell ?? undefined,
    note: note ?? undefined,
  };
}

export function fromReleasedHeads(
  heads: Iterable<readonly [string, released.Head | undefined]>,
): Map<string, Head> {
  const pairs = [...heads].map(([key, head]) => [key, fromReleasedHead(head)] as const);
  return new Map(pairs.filter((pair): pair is [string, Head] => pair[1] !== undefined));
}

/** The released `Store` cannot delete a head, so one of revision 0 stands for none. */
export function fromReleasedHead(head: released.Head | undefined): Head | undefined {
  if (!head?.revision) return undefined;
  return toHead([
    head.origin,
    head.size,
    head.root,
    head.time,
    String(head.revision),
    head.released ?? null,
    head.note,
  ]);
}
