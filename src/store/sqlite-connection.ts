// Keeps a connection to whichever SQLite file is currently at a path.
//
// SQLite goes on using a file that has been deleted or replaced, where no restart would find what it writes. So each
// transaction checks which files are at the path, and opens them again if they are new.

import { realpathSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Database } from './sqlite-database.ts';
import { openStateFile } from './sqlite-file.ts';

export class SqliteConnection {
  onReopen: (() => void) | undefined;
  /** The file itself, behind any links in the path that was given. */
  path: string;
  readonly #given: string;
  #db: Database;
  #inodes: string | undefined;
  #integrity: string | undefined;
  #closed = false;
  /** Settles when the transaction that is waiting for something has ended. */
  #waiting: Promise<unknown> | undefined;

  constructor(path: string, create: boolean) {
    this.#db = openStateFile(path, create);
    this.#given = resolve(path);
    this.path = realpathSync(path);
    this.#inodes = this.#inodesNow();
  }

  /** Nearly every action is synchronous. One that gives a promise keeps the other transactions waiting. */
  async transaction<T>(mode: 'deferred' | 'immediate', action: (db: Database) => T | Promise<T>): Promise<T> {
    while (this.#waiting) await this.#waiting;
    if (!this.#closed && this.#inodesNow() !== this.#inodes) this.#reopen();
    let result = this.#db.transaction(mode, () => action(this.#db));
    if (result instanceof Promise) {
      this.#waiting = result.catch(() => undefined).then(() => (this.#waiting = undefined));
      result = await result;
    }
    if (this.#inodesNow() !== this.#inodes) throw this.#replaced();
    return result;
  }

  /** What SQLite's own check finds, if anything. It reads every page, so it runs once for each file. */
  damage(): string | undefined {
    this.#integrity ??= this.#db.column<string>('PRAGMA integrity_check(1)')[0];
    return this.#integrity === 'ok' ? undefined : this.#integrity;
  }

  async close(): Promise<void> {
    while (this.#waiting) await this.#waiting;
    this.#closed = true;
    this.#db.close();
  }

  #reopen(): void {
    this.#inodes = undefined;
    this.#integrity = undefined;
    this.#db.close();
    try {
      this.#db = openStateFile(this.#given, false);
      this.path = realpathSync(this.#given);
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
    return [this.#given, `${this.path}-wal`]
      .map((file) => statSync(file, { bigint: true, throwIfNoEntry: false })?.ino)
      .join();
  }
}
