// Implements the store in memory, for tests, and for reading a state of an earlier format without changing it.

import { originHash } from '../formats/checkpoint.ts';
import { PAGE_ROWS, prunedBy } from './rows.ts';
import type {
  Entry,
  Evidence,
  Head,
  JournalStore,
  LearntLog,
  Page,
  Query,
  Rows,
  Snapshot,
  Table,
  Writes,
} from './store.ts';

/** Everything that a store holds. A row is never changed in place, so a shallow copy is a snapshot. */
export interface Tables {
  top: Pick<Rows, 'header' | 'old'>;
  readonly entries: Map<number, Entry>;
  readonly heads: Map<string, Head>;
  readonly logs: Map<string, LearntLog>;
  readonly evidence: Map<string, Evidence>;
}

export function copyTables(tables?: Tables): Tables {
  const { top = {}, entries, heads, logs, evidence } = tables ?? {};
  return {
    top,
    entries: new Map(entries),
    heads: new Map(heads),
    logs: new Map(logs),
    evidence: new Map(evidence),
  };
}

const copy = <T>(value: T): Promise<T> => Promise.resolve(structuredClone(value));
const under = <T>(map: Map<string, T>, hash = ''): T[] =>
  [...map].filter(([key]) => key.startsWith(hash)).map(([, value]) => value);

/** A store that forgets everything with its process. */
export function inMemory(tables = copyTables()): JournalStore {
  return {
    read: (query) => copy(select(tables, query)),
    async write(query, decide, rest) {
      const pages: Page[] = [];
      if (rest) for await (const page of rest) pages.push(page);
      const writes = decide(structuredClone(select(tables, query)));
      if (writes) apply(tables, structuredClone(writes), structuredClone(pages));
      return writes !== undefined;
    },
    snapshot: (action) => action(snapshotOf(copyTables(tables))),
    heads: () => copy(under(tables.heads).map((head) => ({ ...head, note: undefined }))),
    logs: (hash) => copy(under(tables.logs, hash)),
    evidence: (hash) => copy(under(tables.evidence, hash)),
    forks: () => copy(under(tables.evidence).filter(({ kind }) => kind === 'fork').length),
    close: () => Promise.resolve(),
  };
}

function select(tables: Tables, query: Query): Rows {
  const pick = <Key, Row>(table: Map<Key, Row>, keys: readonly Key[] = []): Map<Key, Row> =>
    new Map(keys.filter((key) => table.has(key)).map((key) => [key, table.get(key) as Row]));
  return {
    ...tables.top,
    heads: pick(tables.heads, query.heads),
    entries: pick(tables.entries, query.entries),
  };
}

function apply(tables: Tables, writes: Writes, rest: readonly Page[]): void {
  const { entries, heads, logs, evidence } = tables;
  const { header, drops = {} } = writes;
  const { entriesAfter } = drops;
  if (entriesAfter !== undefined)
    for (const index of entries.keys()) if (index > entriesAfter) entries.delete(index);
  if (drops.allRows) for (const table of [heads, logs]) table.clear();
  for (const key of drops.heads ?? []) heads.delete(key);
  for (const page of [writes, ...rest]) {
    for (const entry of page.entries ?? []) entries.set(entry.index, entry);
    for (const [key, head] of page.heads ?? []) heads.set(key, head);
    for (const log of page.logs ?? [])
      if (!logs.has(originHash(log.origin))) logs.set(originHash(log.origin), log);
    for (const item of page.evidence ?? [])
      evidence.set(`${originHash(item.origin)} ${item.kind} ${item.slot}`, item);
  }
  for (const { kinds, through } of prunedBy(tables.top, writes))
    for (const { index, kind } of entries.values())
      if (index <= through && kinds.includes(kind)) entries.delete(index);
  if (header) tables.top = 'tallies' in header ? { header } : { old: header };
}

function snapshotOf(tables: Tables): Snapshot {
  const entriesAfter = (after: number): Entry[] =>
    [...tables.entries.values()].filter(({ index }) => index > after).sort((a, b) => a.index - b.index);
  async function* pages(table: Table, after = 0): AsyncGenerator<Page> {
    const isHeads = table === 'heads' || table === 'trees';
    const rows: unknown[] =
      table === 'entries' ? entriesAfter(after) : isHeads ? [...tables.heads] : [...tables[table].values()];
    for (let start = 0; start < rows.length; start += PAGE_ROWS[table]) {
      const part = await copy(rows.slice(start, start + PAGE_ROWS[table]));
      yield isHeads ? { heads: new Map(part as [string, Head][]) } : { [table]: part };
    }
  }
  return {
    read: (query) => copy(select(tables, query)),
    pages,
    audit: (after) => copy({ logs: tables.logs.size, entries: entriesAfter(after).length }),
  };
}
