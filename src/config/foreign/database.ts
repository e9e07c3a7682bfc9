// Reading another witness's SQLite file, without changing it.

import { readFileSync, statSync } from 'node:fs';
import Database from 'better-sqlite3';
import { CosignerError, malformed, misconfigured } from '../../errors.ts';
import { fileError } from '../../files.ts';

export interface Tables {
  has(table: string): boolean;
  rows<Row>(query: string): Row[];
}

/** All is read in one transaction, and through the -wal file, without which a copy can be an older state. */
export function readDatabase<T>(path: string, kind: string, read: (tables: Tables) => T): T {
  refuseIfOpen(path);
  let db: Database.Database | undefined;
  try {
    const opened = (db = new Database(path, { readonly: true, fileMustExist: true }).defaultSafeIntegers());
    return opened.transaction(() => {
      if (opened.pragma('integrity_check(1)', { simple: true }) !== 'ok')
        throw malformed('the database is corrupt');
      const tables = opened.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").pluck().all();
      return read({
        has: (table) => tables.includes(table),
        rows: <Row>(query: string) => opened.prepare<[], Row>(query).all(),
      });
    })();
  } catch (error) {
    if (!(error instanceof Database.SqliteError)) throw error;
    throw new CosignerError('malformed', `it cannot be read as the database of ${kind}: ${error.message}`);
  } finally {
    db?.close();
  }
}

/** An open database in WAL mode is always locked, and Linux lists the locks. Elsewhere we cannot tell. */
function refuseIfOpen(path: string): void {
  let file;
  try {
    file = statSync(path, { bigint: true });
  } catch (error) {
    throw fileError('read', path, error);
  }
  if (!file.isFile()) throw misconfigured('it is not a file');
  const major = (file.dev >> 8n) & 0xfffn;
  const minor = (file.dev & 0xffn) | ((file.dev >> 12n) & 0xfff00n);
  const device = [major, minor].map((number) => number.toString(16).padStart(2, '0')).join(':');
  if (locks().includes(` ${device}:${file.ino} `))
    throw misconfigured('another process has it open. Stop the old witness first, and for good');
}

function locks(): string {
  try {
    return readFileSync('/proc/locks', 'latin1');
  } catch {
    return '';
  }
}
