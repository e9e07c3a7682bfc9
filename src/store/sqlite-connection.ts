// Keeps a connection to whichever SQLite file is currently at a path.
//
// SQLite goes on using a file that has been deleted or replaced, where no restart would find what it writes. So each
// transaction checks which files are at the path, and opens them again if they are new.

import { realpathSync, statSync } from 'node:fs';
import type { Database } from './sqlite-database.ts';
import { openStateFile } from './sqlite-file.ts';

export class SqliteConnection {
  onReopen: (() => void) | undefined;
  readonly path: string;
  #db: Database;
  #inodes: string | undefined;
  #integrity: string | undefined;
  #closed = false;

  constructor(path: string, create: boolean) {
    this.#db = openStateFile(path, create);
    this.path = realpathSync(path);
    this.#inodes = this.#inodesNow();
  }

  transaction<T>(mode: 'deferred' | 'immediate', action: () => T): T {
    if (!this.#closed && this.#inodesNow() !== this.#inodes) this.#reopen();
    const result = this.#db.transaction(mode, action);
    if (this.#inodesNow() !== this.#inodes) throw this.#replaced();
    return result;
  }

  /** The database that is open now. Use it only inside a transaction. */
  get sql(): Database {
    return this.#db;
  }

  /** The verdict of SQLite's own check, which is `ok` for an intact file. It reads every page, so it runs once for each file. */
  integrity(): string | undefined {
    return (this.#integrity ??= this.#db.column<string>('PRAGMA integrity_check(1)')[0]);
  }

  close(): void {
    this.#closed = true;
    this.#db.close();
  }

  #reopen(): void {
    this.#inodes = undefined;
    this.#integrity = undefined;
    this.#db.close();
    try {
      this.#db = openStateFile(this.path, false);
    } catch (error) {
      throw this.#replaced(error);
    }
    this.#inodes = this.#inodesNow();
    this.onReopen?.();
  }

  #replaced(cause?: unknown): Error {
    return new Error(`${this.path} has been removed or replaced while in use`, { cause });
  }

  #inodesNow(): string {
    return [this.path, `${this.path}-wal`]
      .map((file) => statSync(file, { bigint: true, throwIfNoEntry: false })?.ino)
      .join();
  }
}
