// Reads a SQL table in pages. SQLite and PostgreSQL differ only in the names of their tables and parameters.

import {
  ENTRY_COLUMNS,
  type EntryRow,
  HEAD_COLUMNS,
  type HeadRow,
  PAGE_ROWS,
  START_OF_NOTE,
  toEntry,
  toHead,
} from './rows.ts';
import type { Head, Page, Table } from './store.ts';

type Key = (string | bigint)[];

/** `order` names the columns of the key, which come first in each row. */
const SOURCES: Record<Table, { from: string; order: string; columns: string }> = {
  entries: { from: 'journal', order: 'number', columns: ENTRY_COLUMNS },
  heads: { from: 'heads', order: 'origin_hash', columns: `origin_hash, ${HEAD_COLUMNS}, note` },
  trees: { from: 'heads', order: 'origin_hash', columns: `origin_hash, ${HEAD_COLUMNS}, ${START_OF_NOTE}` },
  logs: { from: 'logs', order: 'origin_hash', columns: 'origin_hash, body' },
  evidence: { from: 'evidence', order: 'origin_hash, kind, slot', columns: 'origin_hash, kind, slot, body' },
};

export interface Dialect {
  /** What the names of the tables begin with. */
  readonly prefix: string;
  /** The placeholder of the parameter at this position, from 1. */
  parameter(position: number): string;
  select(query: string, values: Key): Promise<unknown[][]>;
}

export async function* readPages(dialect: Dialect, table: Table, after = 0): AsyncGenerator<Page> {
  const { from, order, columns } = SOURCES[table];
  let key: Key = table === 'entries' ? [BigInt(after)] : table === 'evidence' ? ['', '', 0n] : [''];
  const parameters = key.map((_, index) => dialect.parameter(index + 1)).join(', ');
  const query = `SELECT ${columns} FROM ${dialect.prefix}${from} WHERE (${order}) > (${parameters})
    ORDER BY ${order} LIMIT ${PAGE_ROWS[table]}`;
  for (;;) {
    const rows = await dialect.select(query, key);
    if (rows.length > 0) yield toPage(table, rows);
    if (rows.length < PAGE_ROWS[table]) return;
    key = rows.at(-1)?.slice(0, key.length) as Key;
    // SQLite's calls block, so a long read lets signals and other requests in between its pages.
    await new Promise((resolve) => setImmediate(resolve));
  }
}

function toPage(table: Table, rows: unknown[][]): Page {
  if (table === 'entries') return { entries: rows.map((row) => toEntry(row as EntryRow)) };
  if (table === 'heads' || table === 'trees') return { heads: toHeads(rows) };
  return { [table]: rows.map((row) => JSON.parse(row.at(-1) as string) as unknown) };
}

/** Each row has the head's key, and then its cells. */
export function toHeads(rows: unknown[][]): Map<string, Head> {
  return new Map(rows.map(([key, ...cells]) => [key as string, toHead(cells as HeadRow)]));
}
