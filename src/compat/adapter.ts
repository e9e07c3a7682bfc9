// Keeps a journal in a program's own `Store`, written against an earlier release. Such a store offers no history.

import { isDeepStrictEqual } from 'node:util';
import { CosignerError } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import { EMPTY_TREE } from '../merkle/tree.ts';
import { ledgerOf } from '../state/identity.ts';
import { retryOnConflict } from '../state/retry.ts';
import { copyTables, inMemory } from '../store/memory.ts';
import type {
  Entry,
  Head,
  Header,
  JournalStore,
  Page,
  Query,
  Rows,
  Snapshot,
  Writes,
} from '../store/store.ts';
import {
  FENCE,
  firstCarried,
  fromReleasedHead,
  fromReleasedHeads,
  pack,
  toReleasedHead,
  unpack,
} from './carried.ts';
import type * as released from './store.ts';

const WRITER = 'journal';

/** Rows, and the header on which a commit that follows from them rests. */
type Based = Rows & { readonly basis: released.Header | undefined };

export function adapt(store: released.Store): JournalStore {
  async function toRows(
    basis: released.Header | undefined,
    heads: ReadonlyMap<string, Head>,
  ): Promise<Based> {
    const { header, entries = [] } = unpack(basis?.identity) ?? {};
    const old = basis && !header ? { ...basis, runs: await store.runs?.() } : undefined;
    return { basis, header, old, heads, entries: new Map(entries.map((entry) => [entry.index, entry])) };
  }

  /** Every write raises the identity's revision, so reads that show the same one are of one moment. */
  function read({ heads: keys = [] }: Query): Promise<Based> {
    return retryOnConflict(async () => {
      const views = await Promise.all((keys.length > 0 ? keys : [undefined]).map((key) => store.read(key)));
      if (!views.every(({ header }) => isSameMoment(header, views[0]?.header))) return false;
      return toRows(views[0]?.header, fromReleasedHeads(keys.map((key, at) => [key, views[at]?.head])));
    });
  }

  function readAll(): Promise<Based> {
    const heads = new Map<string, Head>();
    return retryOnConflict(async () => {
      const { header } = await store.read();
      for (const { origin, revision } of await store.heads()) {
        const key = originHash(origin);
        if (revision === heads.get(key)?.revision) continue;
        const head = fromReleasedHead((await store.read(key)).head);
        if (head) heads.set(key, head);
        else heads.delete(key);
      }
      return isSameMoment(header, (await store.read()).header) && toRows(header, heads);
    });
  }

  async function write(
    query: Query,
    decide: (rows: Rows) => Writes | undefined,
    rest?: AsyncIterable<Page>,
  ): Promise<boolean> {
    const pages: Page[] = [];
    if (rest) for await (const page of rest) pages.push(page);
    const outcome = await retryOnConflict(async () => {
      const rows = await (rest ? readAll() : read(query));
      const writes = decide(rows);
      if (!writes) return 'declined';
      const change = changeFor(rows, writes, [writes, ...pages]);
      if (!change) return 'written';
      const { replaces, ...plain } = change;
      if ([...(change.heads ?? [])].every(([key, { revision }]) => revision === (replaces.get(key) ?? 0) + 1))
        return (await store.commit(plain)) !== undefined && 'written';
      if (!store.repair)
        throw new CosignerError('held', 'the state must be repaired, and its store has no "repair" method');
      return (await store.repair(change)) !== undefined && 'written';
    });
    return outcome === 'written';
  }

  async function snapshot<T>(action: (snapshot: Snapshot) => Promise<T>): Promise<T> {
    const { header, old, heads, entries } = await readAll();
    const logs = await store.logs();
    // The store cannot drop a learnt log either, so the count is of those that it has.
    const tables = { ...copyTables(), top: { header: header && { ...header, logs: logs.length }, old } };
    const copy = inMemory(tables);
    await copy.write({}, () => ({ heads, entries: [...entries.values()], logs }));
    const evidence = await store.evidence();
    await copy.write({}, () => ({ evidence }));
    return copy.snapshot((whole) =>
      action({
        ...whole,
        audit: async (after) => ({ ...(await whole.audit(after)), damage: (await store.audit()).damage }),
      }),
    );
  }

  return {
    path: store.path,
    read,
    write,
    snapshot,
    heads: async () => (await store.heads()).flatMap((head) => fromReleasedHead(head) ?? []),
    logs: (hash) => store.logs(hash),
    evidence: (hash) => store.evidence(hash),
    forks: () => store.forks(),
    onConnect: (listener) => store.onConnect?.(listener),
    close: () => store.close(),
  };
}

function isSameMoment(a: released.Header | undefined, b: released.Header | undefined): boolean {
  return a?.identity.revision === b?.identity.revision && a?.revisions === b?.revisions;
}

/** Undefined if there is nothing to write. */
function changeFor(
  rows: Based,
  { header, drops }: Writes,
  pages: readonly Page[],
): released.Repair | undefined {
  const { basis } = rows;
  const heads = new Map<string, released.Head>();
  for (const [key, head] of drops?.allRows ? rows.heads : []) {
    heads.set(key, { origin: toReleasedHead(head).origin, ...EMPTY_TREE, time: 0n, revision: 0 });
  }
  for (const [key, head] of pages.flatMap((page) => [...(page.heads ?? [])])) {
    const [next, stored] = [head, rows.heads.get(key)].map(
      (each) => each && toReleasedHead({ ...each, root: Buffer.from(each.root) }),
    );
    if (isDeepStrictEqual(next, stored)) heads.delete(key);
    else heads.set(key, next as released.Head);
  }
  const logs = pages.flatMap((page) => page.logs ?? []);
  const evidence = pages.flatMap((page) => page.evidence ?? []);
  if (!header && evidence.length === 0) return undefined;
  const revision = (basis?.identity.revision ?? 0) + 1;
  let identity = header && ({ ...header.identity, revision } as unknown as released.Identity);
  if (header && 'tallies' in header) {
    const kept = [...rows.entries.values()].filter(({ index }) => index <= (drops?.entriesAfter ?? Infinity));
    const entries = recent(header, [...kept, ...pages.flatMap((page) => page.entries ?? [])]);
    const packed = pack({ header, entries }, revision);
    // Format 2 would repair this halt away from its other copy, unless it is also told that it has the wrong ledger.
    const ledger = ledgerOf(header.identity) && { id: FENCE };
    identity = { ...packed, halt: packed.halt ?? FENCE, ...(ledger && { ledger }) };
  }
  const replaces = new Map([...heads.keys()].map((key) => [key, rows.heads.get(key)?.revision ?? 0]));
  return { basis, writer: WRITER, identity, heads, logs, evidence, replaces };
}

function recent(header: Header, entries: readonly Entry[]): Entry[] {
  const first = firstCarried(header);
  return entries.filter(({ index }) => index >= first);
}
