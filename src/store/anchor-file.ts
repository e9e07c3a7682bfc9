// Keeps an anchor in a file. The file is a SQLite database, so that several processes can write to it atomically.

import { closeSync, existsSync, openSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import type { AnchorPlace } from './anchor.ts';
import { Database } from './sqlite-database.ts';
import { attempt } from './sqlite-file.ts';

/** This is "tlca" in ASCII, and tells an anchor file from other SQLite databases. */
const APPLICATION_ID = 0x746c6361;

/** The file is opened for each call, so that its loss or replacement is noticed. */
export function anchorFile(path: string): AnchorPlace {
  function using<T>(action: (db: Database) => T): T {
    const db = new Database(path);
    try {
      db.exec('PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON');
      return action(db);
    } finally {
      db.close();
    }
  }

  return {
    name: `the file ${path}`,
    list: () =>
      attempt(() => {
        // A missing folder throws, because a volume that is not mounted yet must not look like a lost anchor.
        statSync(dirname(path));
        if (!statSync(path, { throwIfNoEntry: false })) return [];
        return using((db) => (isSetUp(db) ? db.column<string>('SELECT body FROM records') : []));
      }),
    add: (record) =>
      attempt(() => {
        if (!existsSync(path)) closeSync(openSync(path, 'a', 0o600));
        void using((db) => db.transaction('immediate', () => insert(db, record)));
      }),
    remove: (record) =>
      attempt(() => {
        using((db) => db.run('DELETE FROM records WHERE body = ?', record));
      }),
  };
}

function isSetUp(db: Database): boolean {
  if (db.isBlank()) return false;
  if (Number(db.value('PRAGMA application_id')) === APPLICATION_ID) return true;
  throw new Error('it is some other database. Name a new file in "anchor.path"');
}

function insert(db: Database, record: string): void {
  if (!isSetUp(db)) {
    db.exec(`CREATE TABLE records (body TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;
             PRAGMA application_id = ${APPLICATION_ID}`);
  }
  db.run('INSERT OR IGNORE INTO records VALUES (?)', record);
}
