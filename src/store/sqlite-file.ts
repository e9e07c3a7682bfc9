// Opens the state's SQLite file, applies its settings, and creates or checks its schema and format version.

import { accessSync, closeSync, constants, existsSync, openSync, renameSync } from 'node:fs';
import { CosignerError, misconfigured } from '../errors.ts';
import { checkFormat, FORMAT_VERSION, isDamage, NO_STATE, RESTORE } from './format.ts';
import { Database } from './sqlite-database.ts';

/** This is "tlcs" in ASCII, and tells our files from other SQLite databases. */
const APPLICATION_ID = 0x746c6373;

// This is format 1, which every new file starts from. The note comes last, so that reading the other columns never touches its overflow pages.
const SCHEMA = `
  CREATE TABLE header (only INTEGER PRIMARY KEY CHECK (only = 1), body TEXT NOT NULL) STRICT;
  CREATE TABLE heads (
    origin_hash TEXT PRIMARY KEY, origin TEXT NOT NULL, size INTEGER NOT NULL, root BLOB NOT NULL,
    time INTEGER NOT NULL, revision INTEGER NOT NULL, released TEXT, note TEXT
  ) STRICT;
  CREATE TABLE logs (origin_hash TEXT PRIMARY KEY, body TEXT NOT NULL) STRICT;
  CREATE TABLE evidence (
    origin_hash TEXT, kind TEXT, slot INTEGER, body TEXT NOT NULL, PRIMARY KEY (origin_hash, kind, slot)
  ) STRICT;
  PRAGMA application_id = ${APPLICATION_ID};
`;

const JOURNAL = `
  CREATE TABLE journal (
    number INTEGER PRIMARY KEY, hash BLOB NOT NULL, time INTEGER NOT NULL, kind TEXT NOT NULL,
    origin TEXT, size INTEGER, root BLOB, detail TEXT NOT NULL
  ) STRICT;
  PRAGMA user_version = ${FORMAT_VERSION};
`;

/** Gives an older file today's tables, after which no earlier release can use it. */
export function migrate(db: Database, format: number): void {
  // The release of format 1 checks the format only when it opens the file. Renaming the header's column makes its
  // every read fail, which stops a process that was already running.
  db.exec(format === 1 ? 'ALTER TABLE header RENAME COLUMN body TO json' : 'DROP TABLE runs');
  db.exec(JOURNAL);
}

export function openStateFile(path: string, create: boolean): Database {
  if (!create && !existsSync(path)) {
    throw new CosignerError('unavailable', `there is no state at ${path}. ${NO_STATE}`);
  }
  let db: Database | undefined;
  try {
    if (!existsSync(path)) closeSync(openSync(path, 'a', 0o600));
    checkWritable(path);
    db = new Database(path);
    prepare(db, path, create);
    return db;
  } catch (cause) {
    db?.close();
    if (cause instanceof CosignerError) throw cause;
    const remedy = isDamage(cause) ? `, which is corrupt. ${RESTORE}` : '';
    throw new CosignerError('unavailable', `cannot open the state at ${path}${remedy}`, { cause });
  }
}

/**
 * Refuses a read-only file, which SQLite would open for reading and whose mode it would give to the journals it
 * creates.
 */
function checkWritable(path: string): void {
  try {
    accessSync(path, constants.W_OK);
  } catch {
    throw new Error('it is read-only. Check its owner, its mode and its volume');
  }
}

/** Renames a database and its journals to a name that is free, and gives its new path. */
export function moveAside(path: string, reason: 'damaged' | 'replaced'): string {
  const suffixes = ['-wal', '-shm', '-journal', ''];
  for (let time = Date.now(); ; time++) {
    const aside = `${path}.${reason}-${time}`;
    if (suffixes.some((suffix) => existsSync(aside + suffix))) continue;
    for (const suffix of suffixes) if (existsSync(path + suffix)) renameSync(path + suffix, aside + suffix);
    return aside;
  }
}

/** Runs one of SQLite's synchronous calls, and turns what it throws into a rejection. */
export function attempt<T>(action: () => T): Promise<T> {
  return new Promise((resolve) => resolve(action()));
}

function prepare(db: Database, path: string, create: boolean): void {
  if (db.isBlank()) {
    if (!create) {
      throw new CosignerError('unavailable', `the state at ${path} is empty. ${RESTORE}`);
    }
  } else {
    checkOwner(db, path);
  }
  if (db.value('PRAGMA journal_mode = WAL') !== 'wal') throw new Error('WAL mode is not available');
  db.exec('PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA cache_size = -16000');
  const makeTables = (): void => {
    db.exec(SCHEMA);
    migrate(db, 1);
  };
  if (create) void db.transaction('immediate', () => db.isBlank() && makeTables());
  // A killed process may have written a commit that it never synced. This syncs it before anyone relies on it.
  db.exec('PRAGMA wal_checkpoint(PASSIVE)');
}

function checkOwner(db: Database, path: string): void {
  if (Number(db.value('PRAGMA application_id')) !== APPLICATION_ID) {
    throw misconfigured(`${path} is some other program's database. Name a new file in "state"`);
  }
  checkFormat(Number(db.value('PRAGMA user_version')), `the state at ${path}`);
}
