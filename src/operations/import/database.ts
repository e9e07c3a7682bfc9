// Reads another witness's SQLite file without changing it.

import {
  chmodSync,
  copyFileSync,
  existsSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { malformed, misconfigured } from '../../errors.ts';
import { fileError } from '../../files.ts';
import { printable } from '../../formats/text.ts';
import { Database } from '../../store/sqlite-database.ts';

export interface Tables {
  has(table: string): boolean;
  rows<Row>(query: string): Row[];
}

/**
 * Reads a copy, since even a reader makes SQLite write beside a database. The -wal file goes with it: without
 * that, the database can be an older state.
 */
export function readDatabase<T>(
  path: string,
  kind: string,
  read: (tables: Tables) => T,
): T & { warning?: string } {
  const source = onFile('read', path, () => realpathSync(path));
  if (!statSync(source).isFile()) throw misconfigured('it is not a file');
  if (isOpen(source))
    throw misconfigured('another process has it open. Stop the old witness first, and for good');
  const folder = onFile('create', tmpdir(), () => mkdtempSync(join(tmpdir(), 'cosigner-import-')));
  try {
    const copy = join(folder, 'state');
    const suffixes = ['', '-wal', '-journal'].filter((suffix) => existsSync(source + suffix));
    for (const suffix of suffixes) {
      onFile('read', source + suffix, () => copyFileSync(source + suffix, copy + suffix));
      chmodSync(copy + suffix, 0o600);
    }
    const warning = suffixes.includes('-wal')
      ? undefined
      : `There is no -wal file beside ${path}. If this is a copy and the original has one, import that instead.`;
    return { ...readCopy(copy, kind, read), warning };
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

function onFile<T>(verb: 'read' | 'create', path: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw fileError(verb, path, error);
  }
}

function readCopy<T>(path: string, kind: string, read: (tables: Tables) => T): T {
  const db = new Database(path);
  try {
    if (db.value('PRAGMA integrity_check(1)') !== 'ok') throw malformed('the database is corrupt');
    const tables = db.column("SELECT name FROM sqlite_schema WHERE type = 'table'");
    return read({
      has: (table) => tables.includes(table),
      rows: <Row>(query: string) => db.records<Row>(query),
    });
  } catch (error) {
    if (!(error instanceof Error && 'errcode' in error)) throw error;
    // SQLite's message can quote the file's schema.
    const said = printable(error.message.slice(0, 200));
    throw malformed(`it cannot be read as the database of ${kind}: ${said}`);
  } finally {
    db.close();
  }
}

/**
 * An open database in WAL mode is locked, as is its -shm file, and Linux lists the locks. Elsewhere we cannot tell.
 * The two inode numbers identify it: the list and `stat` need not agree on a device's number.
 */
function isOpen(path: string): boolean {
  const held = locks();
  return [path, `${path}-shm`].every((file) => {
    const stats = statSync(file, { bigint: true, throwIfNoEntry: false });
    return stats && held.includes(`:${stats.ino} `);
  });
}

function locks(): string {
  try {
    return readFileSync('/proc/locks', 'latin1');
  } catch {
    return '';
  }
}
