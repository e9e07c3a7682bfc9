// Reads the journal for `history`, and checks it for `history check`. Both take bounded memory, and write nothing.

import { quote } from '../formats/text.ts';
import { sameTree, type Tree } from '../merkle/tree.ts';
import { isSound } from '../state/head.ts';
import { hashEntry, NO_HASH } from '../state/journal.ts';
import type { Replica } from '../state/replica.ts';
import { headKey } from '../store/rows.ts';
import type { Entry, Head, Header, Snapshot } from '../store/store.ts';

/** The entries after an index, up to the last one of `header`. No read stays open while a slow reader takes a page. */
export async function* pagesOf(
  replica: Replica,
  { index }: Header,
  after = 0,
): AsyncGenerator<readonly Entry[]> {
  while (after < index) {
    const entries = await replica.use((store) =>
      store.snapshot(async (snapshot) => {
        for await (const page of snapshot.pages('entries', after)) return page.entries ?? [];
        return [];
      }),
    );
    yield entries.filter((entry) => entry.index <= index);
    after = entries.at(-1)?.index ?? index;
    await new Promise((resolve) => setImmediate(resolve));
  }
}

/** The first entry from which on no signature of a new tree has been pruned. */
export async function reachOf(replica: Replica, header: Header): Promise<Entry | undefined> {
  for await (const [first] of pagesOf(replica, header, header.tallies.signed.pruned)) return first;
  return undefined;
}

export interface Verified {
  readonly entries: number;
  /** How many hashes could be recomputed. That needs the entry before, which may have been pruned. */
  readonly hashes: number;
  readonly heads: number;
  readonly faults: readonly string[];
}

const MAX_FAULTS = 20;

/** Recomputes one copy's hashes, and compares each head with the last entry that wrote it. */
export function verifyJournal(replica: Replica): Promise<Verified> {
  return replica.use((store) => store.snapshot(verifySnapshot));
}

async function verifySnapshot(snapshot: Snapshot): Promise<Verified> {
  const header = (await snapshot.read({})).header as Header;
  const faults: string[] = [];
  const fault = (text: string): unknown => faults.length < MAX_FAULTS && faults.push(text);
  const latest = new Map<string, Tree>();
  let previous = { index: 0, hash: NO_HASH };
  let [entries, hashes, heads, isComplete] = [0, 0, 0, header.tallies.signed.pruned === 0];
  for await (const page of snapshot.pages('entries')) {
    for (const entry of page.entries ?? []) {
      const { index, kind, tree } = entry;
      entries++;
      if (index === previous.index + 1) {
        hashes++;
        if (hashEntry(previous.hash, entry) !== entry.hash) fault(`entry ${index} does not match its hash`);
      } else if (index - 1 > header.horizon) fault(`entry ${index - 1} is missing`);
      if (kind === 'upgraded' || (index !== previous.index + 1 && index - 1 > header.tallies.repeated.pruned))
        isComplete = false;
      // Before the pruned part ends, a later entry for the same log may be gone.
      if (tree && index > header.tallies.signed.pruned && (kind !== 'repeated' || index > header.horizon))
        latest.set(headKey({ origin: tree.origin, pending: isPending(entry) || undefined }), {
          size: tree.size,
          root: Buffer.from(tree.root),
        });
      previous = entry;
    }
  }
  if (previous.hash !== header.hash)
    fault(`the last entry is not entry ${header.index}, which the header names`);
  for await (const page of snapshot.pages('trees')) {
    for (const [hash, head] of page.heads ?? new Map<string, Head>()) {
      const tree = latest.get(hash);
      latest.delete(hash);
      heads++;
      if (!isSound(head, { hash })) fault(`the tree of ${quote(head.origin)} is damaged`);
      else if (tree ? !sameTree(tree, head) : isComplete)
        fault(`the tree of ${quote(head.origin)} is not the journal's last one for it`);
    }
  }
  if (latest.size > 0) fault(`trees that the journal has written are missing: ${latest.size}`);
  return { entries, hashes, heads, faults };
}

const isPending = ({ kind, detail }: Entry): boolean => kind === 'pending' || detail.pending === true;

export type Answer =
  /** The journal has signed this tree. */
  | { readonly kind: 'signed'; readonly entry: Entry }
  /** No entry is left, but it is still the log's head. */
  | { readonly kind: 'head' }
  /** The journal would have it. The state has forgotten it, or someone else has the key. */
  | { readonly kind: 'lacking' }
  | { readonly kind: 'out of reach' };

/** Says of each tree whether the journal has signed it. */
export async function findSigned(
  replica: Replica,
  header: Header,
  trees: readonly (Tree & { readonly origin: string })[],
): Promise<Answer[]> {
  const found: (Entry | undefined)[] = [];
  const isReached = trees.map(() => false);
  let hasAll = header.tallies.signed.pruned === 0 && header.horizon <= header.tallies.repeated.pruned;
  for await (const entries of pagesOf(replica, header)) {
    for (const entry of entries) {
      const { kind, tree } = entry;
      // Each of these brings trees that were signed before, or elsewhere.
      if (kind === 'upgraded' || kind === 'imported' || kind === 'recovered') hasAll = false;
      if (!tree || !['signed', 'repeated'].includes(kind)) continue;
      for (const [at, wanted] of trees.entries()) {
        if (tree.origin !== wanted.origin) continue;
        if (sameTree(tree, wanted)) found[at] ??= entry;
        isReached[at] ||= kind === 'signed' && tree.size <= wanted.size;
      }
    }
  }
  const { heads } = await replica.read({ heads: trees.map(headKey) });
  return trees.map((tree, at): Answer => {
    const [entry, head] = [found[at], heads.get(headKey(tree))];
    if (entry) return { kind: 'signed', entry };
    if (isReached[at] ?? false) return { kind: 'lacking' };
    if (head && sameTree(head, tree) && !hasAll) return { kind: 'head' };
    return {
      kind: hasAll || (tree.size > 0n && tree.size >= (head?.size ?? 0n)) ? 'lacking' : 'out of reach',
    };
  });
}
