// Wraps the SQLite driver, which has the API of `node:sqlite` and comes ready-built.
//
// package.json pins its version. Version 1 keeps a closed file open until its statements are garbage-collected.
// Version 2 promises only Node 22, so run the tests on Node 20 before taking a newer one.

import { pathToFileURL } from 'node:url';
import { DatabaseSync, type DatabaseSyncInstance, type StatementSyncInstance } from '@photostructure/sqlite';

/** How long to wait for another process's transaction. */
const BUSY_MS = 3000;

type Value = string | number | bigint | Uint8Array | null;

/** A connection to a file that exists. It reads integers as `bigint`, and blobs as `Buffer`. */
export class Database {
  readonly #db: DatabaseSyncInstance;
  readonly #statements = new Map<string, StatementSyncInstance>();

  constructor(path: string) {
    // Only a URI can tell SQLite not to create a missing file.
    const uri = `${pathToFileURL(path).href}?mode=rw`;
    this.#db = new DatabaseSync(uri, {
      timeout: BUSY_MS,
      readBigInts: true,
      returnArrays: true,
      defensive: true,
    });
  }

  exec(script: string): void {
    this.#db.exec(script);
  }

  run(query: string, ...values: Value[]): void {
    // The driver would silently drop the rest of the text.
    if (values.some((value) => typeof value === 'string' && value.includes('\0')))
      throw new Error('a text with a NUL character cannot be stored');
    this.#prepared(query).run(...values);
  }

  /** The cells of each row. */
  rows<Row extends unknown[]>(query: string, ...values: Value[]): Row[] {
    const rows = this.#prepared(query).all(...values) as Value[][];
    return rows.map((cells) => cells.map(withBuffer) as Row);
  }

  /** Each row by the names of its columns, which is slower. */
  records<Row>(query: string): Row[] {
    const columns = this.#prepared(query).columns();
    return this.rows(query).map(
      (cells) => Object.fromEntries(columns.map(({ name }, index) => [name, cells[index]])) as Row,
    );
  }

  /** The first cell of each row. */
  column<Cell>(query: string, ...values: Value[]): Cell[] {
    return this.rows<[Cell]>(query, ...values).map(([cell]) => cell);
  }

  /** The first cell of the first row. */
  value(query: string, ...values: Value[]): Value | undefined {
    return this.rows<Value[]>(query, ...values)[0]?.[0];
  }

  isBlank(): boolean {
    return this.value('SELECT 1 FROM sqlite_schema LIMIT 1') === undefined;
  }

  /** If the action gives a promise, the transaction lasts until that has settled. */
  transaction<T>(mode: 'deferred' | 'immediate', action: () => T | Promise<T>): T | Promise<T> {
    const commit = (result: T): T => {
      this.run('COMMIT');
      return result;
    };
    const rollBack = (error: unknown): never => {
      if (this.#db.isTransaction) this.run('ROLLBACK');
      throw error;
    };
    this.run(`BEGIN ${mode}`);
    try {
      const result = action();
      return result instanceof Promise ? result.then(commit).catch(rollBack) : commit(result);
    } catch (error) {
      return rollBack(error);
    }
  }

  close(): void {
    this.#statements.clear();
    if (this.#db.isOpen) this.#db.close();
  }

  #prepared(query: string): StatementSyncInstance {
    let statement = this.#statements.get(query);
    if (!statement) this.#statements.set(query, (statement = this.#db.prepare(query)));
    return statement;
  }
}

function withBuffer(cell: Value): Value {
  return cell instanceof Uint8Array ? Buffer.from(cell.buffer, cell.byteOffset, cell.length) : cell;
}
