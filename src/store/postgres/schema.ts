// Creates the PostgreSQL tables, and checks and migrates their format version.

import { CosignerError } from '../../errors.ts';
import { checkFormat, FORMAT_VERSION, NO_STATE } from '../format.ts';
import type { Query } from './connections.ts';

/** Instances that start together take this lock ("tlcs" in ASCII), so that only one of them creates the tables. */
const SCHEMA_LOCK = 0x746c6373;

// This is format 1, which every new state starts from. The header's one row is there from the start, since every commit locks it.
const SCHEMA = `
  CREATE TABLE cosigner_header (one integer PRIMARY KEY CHECK (one = 1), format integer NOT NULL, body text);
  INSERT INTO cosigner_header VALUES (1, 1, NULL);
  CREATE TABLE cosigner_heads (
    origin_hash text PRIMARY KEY, origin text NOT NULL, size bigint NOT NULL, root bytea NOT NULL,
    time bigint NOT NULL, revision bigint NOT NULL, released text, note text
  );
  CREATE TABLE cosigner_logs (origin_hash text PRIMARY KEY, body text NOT NULL);
  CREATE TABLE cosigner_evidence (
    origin_hash text, kind text, slot integer, body text NOT NULL, PRIMARY KEY (origin_hash, kind, slot)
  )`;

// Restoring an old dump can leave a journal behind, which is not that of the restored state.
export const MIGRATION = `
  CREATE TABLE IF NOT EXISTS cosigner_journal (
    number bigint PRIMARY KEY, hash bytea NOT NULL, time bigint NOT NULL, kind text NOT NULL,
    origin text, size bigint, root bytea, detail text NOT NULL
  );
  DELETE FROM cosigner_journal;
  UPDATE cosigner_header SET format = ${FORMAT_VERSION}`;

// A plain query sees what the last holder of the lock has made, where the server's cached lookup may not.
const FIND =
  "SELECT 1 FROM pg_tables WHERE tablename = 'cosigner_header' AND schemaname = ANY (current_schemas(false))";

export class NoTables extends CosignerError {}

/** The caller must run this in a transaction, which holds the lock until it ends. */
export async function prepareSchema(query: Query, name: string, create: boolean): Promise<void> {
  await query('SELECT pg_advisory_xact_lock($1)', [SCHEMA_LOCK]);
  if ((await query(FIND)).length === 0) {
    if (!create) {
      throw new NoTables('unavailable', `there is no state in ${name}. ${NO_STATE}`);
    }
    await query(SCHEMA);
    await query(MIGRATION);
  }
  const [row] = await query<{ format: number }>('SELECT format FROM cosigner_header');
  if (row) checkFormat(row.format);
  else if (create) await query('INSERT INTO cosigner_header VALUES (1, 1, NULL)');
}
