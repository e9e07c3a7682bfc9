// Writes a batch of changes to PostgreSQL within one transaction.

import { originHash } from '../../formats/checkpoint.ts';
import { admit, raisedRuns } from '../admit.ts';
import { checkFormat } from '../format.ts';
import { HEAD_COLUMNS, headValues, toHeader } from '../rows.ts';
import {
  type Change,
  FORMAT_VERSION,
  type Head,
  type Header,
  type LearntLog,
  type Repair,
} from '../store.ts';
import type { Query } from './connections.ts';
import { MIGRATION } from './schema.ts';

const PUT_HEADS = `
  INSERT INTO cosigner_heads (origin_hash, ${HEAD_COLUMNS}, note)
  SELECT * FROM unnest($1::text[], $2::text[], $3::bigint[], $4::bytea[], $5::bigint[], $6::bigint[], $7::text[], $8::text[])
  ON CONFLICT (origin_hash) DO UPDATE SET (origin_hash, ${HEAD_COLUMNS}, note) = ROW(excluded.*)`;
const PUT_LOGS =
  'INSERT INTO cosigner_logs SELECT * FROM unnest($1::text[], $2::text[]) ON CONFLICT DO NOTHING';
const PUT_EVIDENCE = `
  INSERT INTO cosigner_evidence SELECT * FROM unnest($1::text[], $2::text[], $3::integer[], $4::text[])
  ON CONFLICT (origin_hash, kind, slot) DO UPDATE SET body = excluded.body`;
const PUT_RUNS = `
  INSERT INTO cosigner_runs SELECT * FROM unnest($1::text[], $2::bigint[])
  ON CONFLICT (run) DO UPDATE SET count = greatest(cosigner_runs.count, excluded.count)`;

/** The counts of these runs, or of all. */
export async function readRuns(query: Query, names?: readonly string[]): Promise<Map<string, number>> {
  const rows = await query<{ run: string; count: string }>(
    'SELECT run, count FROM cosigner_runs WHERE $1::text[] IS NULL OR run = ANY ($1)',
    [names],
  );
  return new Map(rows.map(({ run, count }) => [run, Number(count)]));
}

/** The lock on the header's row puts all instances' commits in one order. */
export async function apply(
  query: Query,
  changes: readonly (Change & Partial<Repair>)[],
): Promise<(Header | undefined)[]> {
  const [row] = await query<{ format: number; body: string | null }>(
    'SELECT format, body FROM cosigner_header FOR UPDATE',
  );
  if (!row) throw new Error("the state's header is gone");
  checkFormat(row.format);
  if (row.format < FORMAT_VERSION) await query(MIGRATION);
  // This is a separate statement, so that its snapshot includes what the previous holder of the lock wrote.
  const stored = await query<{ origin_hash: string; revision: string }>(
    'SELECT origin_hash, revision FROM cosigner_heads WHERE origin_hash = ANY ($1)',
    [changes.flatMap((change) => [...(change.heads?.keys() ?? [])])],
  );
  const revisions = new Map(stored.map(({ origin_hash, revision }) => [origin_hash, Number(revision)]));
  const named = changes.flatMap(({ run, basis }) => [run, basis?.latest?.run]);
  const counts = await readRuns(
    query,
    [...new Set(named)].filter((run) => run !== undefined),
  );
  const heads = new Map<string, Head>();
  const runs = new Map<string, number>();
  const revisionOf = (hash: string): number => heads.get(hash)?.revision ?? revisions.get(hash) ?? 0;
  const countOf = (run: string): number => runs.get(run) ?? counts.get(run) ?? 0;
  const logs: LearntLog[][] = [];
  const evidence = new Map<string, unknown[]>();
  const before = row.body === null ? undefined : toHeader(row.body);
  let header = before;
  const headers = changes.map((change) => {
    const next = admit(header, change, { revisionOf, countOf });
    if (!next) return undefined;
    if (change.dropsRuns) for (const known of [counts, runs]) known.clear();
    for (const [run, count] of raisedRuns(header, next, change)) runs.set(run, Math.max(count, countOf(run)));
    for (const [hash, head] of change.heads ?? []) heads.set(hash, head);
    logs.push([...(change.logs ?? [])]);
    for (const entry of change.evidence ?? []) {
      const key = [originHash(entry.origin), entry.kind, entry.slot];
      evidence.set(key.join(), [...key, JSON.stringify(entry)]);
    }
    return (header = next);
  });
  const put = async (text: string, rows: unknown[][]): Promise<void> => {
    if (rows[0])
      await query(
        text,
        rows[0].map((_, column) => rows.map((values) => values[column])),
      );
  };
  await put(
    PUT_HEADS,
    [...heads].map(([hash, head]) => [hash, ...headValues(head)]),
  );
  await put(
    PUT_LOGS,
    logs.flat().map((log) => [originHash(log.origin), JSON.stringify(log)]),
  );
  await put(PUT_EVIDENCE, [...evidence.values()]);
  if (changes.some(({ dropsRuns }, index) => dropsRuns && headers[index]))
    await query('DELETE FROM cosigner_runs');
  await put(PUT_RUNS, [...runs]);
  if (header !== before) await query('UPDATE cosigner_header SET body = $1', [JSON.stringify(header)]);
  return headers;
}
