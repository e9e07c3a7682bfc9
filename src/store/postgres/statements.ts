// The SQL with which the PostgreSQL store reads and writes its rows.

import { originHash } from '../../formats/checkpoint.ts';
import { checkFormat, FORMAT_VERSION } from '../format.ts';
import { toHeads } from '../pages.ts';
import {
  ENTRY_COLUMNS,
  type EntryRow,
  entryRow,
  HEAD_COLUMNS,
  headRow,
  prunedBy,
  toEntry,
  toHeader,
} from '../rows.ts';
import type { Page, Query as Wanted, Rows, Writes } from '../store.ts';
import type { Query } from './connections.ts';
import { MIGRATION } from './schema.ts';

// One statement reads all three tables, so that the rows are of one moment. The first cell says which table a row is from.
const READ_HEADS = `
  SELECT 'header', body, NULL::text, format::bigint, NULL::bytea, NULL::bigint, NULL::bigint, NULL::text, NULL::text, NULL::bytea
    FROM cosigner_header
  UNION ALL SELECT 'head', origin_hash, ${HEAD_COLUMNS}, note, NULL FROM cosigner_heads WHERE origin_hash = ANY ($1)`;
const READ_ENTRIES = `${READ_HEADS}
  UNION ALL SELECT 'entry', NULL, origin, size, root, time, number, kind, detail, hash
    FROM cosigner_journal WHERE number = ANY ($2::bigint[])`;
// A state of an earlier format has no journal, and a statement that names a missing table would end the transaction.
const HAS_JOURNAL = "SELECT to_regclass('cosigner_journal') IS NOT NULL";

const PUT_ENTRIES = `
  INSERT INTO cosigner_journal (${ENTRY_COLUMNS})
  SELECT * FROM unnest($1::bigint[], $2::bytea[], $3::bigint[], $4::text[], $5::text[], $6::bigint[], $7::bytea[], $8::text[])
  ON CONFLICT (number) DO UPDATE SET (${ENTRY_COLUMNS}) = ROW(excluded.*)`;
const PUT_HEADS = `
  INSERT INTO cosigner_heads (origin_hash, ${HEAD_COLUMNS}, note)
  SELECT * FROM unnest($1::text[], $2::text[], $3::bigint[], $4::bytea[], $5::bigint[], $6::bigint[], $7::text[], $8::text[])
  ON CONFLICT (origin_hash) DO UPDATE SET (origin_hash, ${HEAD_COLUMNS}, note) = ROW(excluded.*)`;
const PUT_LOGS =
  'INSERT INTO cosigner_logs SELECT * FROM unnest($1::text[], $2::text[]) ON CONFLICT DO NOTHING';
const PUT_EVIDENCE = `
  INSERT INTO cosigner_evidence SELECT * FROM unnest($1::text[], $2::text[], $3::integer[], $4::text[])
  ON CONFLICT (origin_hash, kind, slot) DO UPDATE SET body = excluded.body`;
const PRUNE = 'DELETE FROM cosigner_journal WHERE number > $1 AND number <= $2 AND kind = ANY ($3)';

const hasJournal = async (query: Query): Promise<boolean> =>
  (await query.cells(HAS_JOURNAL))[0]?.[0] === true;

/** `isCurrent` says that the format is known to be today's, which spares a statement. */
export async function readRows(query: Query, wanted: Wanted, isCurrent = false): Promise<Rows> {
  const { heads = [], entries = [] } = wanted;
  const rows =
    entries.length > 0 && (isCurrent || (await hasJournal(query)))
      ? await query.cells(READ_ENTRIES, [heads, entries])
      : await query.cells(READ_HEADS, [heads]);
  const from = (table: string): unknown[][] =>
    rows.filter(([name]) => name === table).map((row) => row.slice(1));
  const [body, , format = FORMAT_VERSION] = from('header')[0] ?? [];
  checkFormat(Number(format));
  const { header, old } = typeof body === 'string' ? toHeader(body) : { header: undefined, old: undefined };
  const found = from('entry').map(([, origin, size, root, time, index, kind, detail, hash]) =>
    toEntry([index, hash, time, kind, origin, size, root, detail] as EntryRow),
  );
  return {
    header,
    old: old && Number(format) === 2 ? { ...old, runs: await readRuns(query) } : old,
    heads: toHeads(from('head')),
    entries: new Map(found.map((entry) => [entry.index, entry])),
  };
}

async function readRuns(query: Query): Promise<Record<string, number>> {
  const rows = await query<{ run: string; count: string }>(
    'SELECT run, count FROM cosigner_runs ORDER BY run',
  );
  return Object.fromEntries(rows.map(({ run, count }) => [run, Number(count)]));
}

export async function countRows(query: Query, after: number): Promise<{ logs: number; entries: number }> {
  const count = async (text: string, values?: unknown[]): Promise<number> =>
    Number((await query.cells(`SELECT count(*) FROM ${text}`, values))[0]?.[0]);
  return {
    logs: await count('cosigner_logs'),
    entries: (await hasJournal(query)) ? await count('cosigner_journal WHERE number > $1', [after]) : 0,
  };
}

/** The lock on the header's row puts all instances' writes in one order. */
export async function writeRows(
  query: Query,
  wanted: Wanted,
  decide: (rows: Rows) => Writes | undefined,
  rest: AsyncIterable<Page> | undefined,
): Promise<boolean> {
  const [locked] = await query<{ format: number }>('SELECT format FROM cosigner_header FOR UPDATE');
  if (!locked) throw new Error("the state's header is gone");
  // This is a separate statement, so that it sees what the previous holder of the lock wrote.
  const rows = await readRows(query, wanted, locked.format === FORMAT_VERSION);
  const writes = decide(rows);
  if (!writes) return false;
  if (locked.format < FORMAT_VERSION) await query(MIGRATION);
  const { entriesAfter, allRows, heads } = writes.drops ?? {};
  if (entriesAfter !== undefined)
    await query('DELETE FROM cosigner_journal WHERE number > $1', [entriesAfter]);
  if (allRows) await query('DELETE FROM cosigner_heads; DELETE FROM cosigner_logs');
  if (heads?.length) await query('DELETE FROM cosigner_heads WHERE origin_hash = ANY ($1)', [heads]);
  await put(query, writes);
  if (rest) for await (const page of rest) await put(query, page);
  for (const { after, through, kinds } of prunedBy(rows, writes)) await query(PRUNE, [after, through, kinds]);
  // An old header is written back with its runs, whose table is no longer read after the migration.
  const header = writes.header ?? rows.old;
  if (header) await query('UPDATE cosigner_header SET body = $1', [JSON.stringify(header)]);
  return true;
}

async function put(query: Query, { entries = [], heads, logs = [], evidence = [] }: Page): Promise<void> {
  const slots = evidence.map((item) => [originHash(item.origin), item.kind, item.slot, JSON.stringify(item)]);
  const statements: [string, unknown[][]][] = [
    [PUT_ENTRIES, entries.map(entryRow)],
    [PUT_HEADS, [...(heads ?? [])].map(([key, head]) => [key, ...headRow(head)])],
    [PUT_LOGS, logs.map((log) => [originHash(log.origin), JSON.stringify(log)])],
    // One statement cannot write a row twice.
    [PUT_EVIDENCE, [...new Map(slots.map((row) => [row.slice(0, 3).join(), row])).values()]],
  ];
  for (const [text, rows] of statements) {
    const columns = rows[0]?.map((_, column) => rows.map((cells) => cells[column]));
    if (columns) await query(text, columns);
  }
}
