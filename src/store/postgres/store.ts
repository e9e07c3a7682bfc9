// Implements the store in PostgreSQL.

import { CosignerError } from '../../errors.ts';
import { readPages } from '../pages.ts';
import { HEAD_COLUMNS, type HeadRow, toHead } from '../rows.ts';
import type {
  Evidence,
  Head,
  JournalStore,
  LearntLog,
  Page,
  Query,
  Rows,
  Snapshot,
  Writes,
} from '../store.ts';
import { Connections } from './connections.ts';
import { driverOptions } from './driver-options.ts';
import { findRisks } from './risks.ts';
import { prepareSchema } from './schema.ts';
import { countRows, readRows, writeRows } from './statements.ts';
import { checkPostgresUrl, withoutSecrets } from './url.ts';

/** Any number of processes can share this store. Missing tables are an error, unless `create` is set. */
export async function inPostgres(url: string, create = false): Promise<JournalStore> {
  checkPostgresUrl(url);
  const name = withoutSecrets(url);
  const connections = new Connections((await import('pg')).Pool, driverOptions(url, process.env));
  try {
    await connections.transaction((query) => prepareSchema(query, name, create));
    return new PostgresStore(connections);
  } catch (cause) {
    await connections.close();
    if (cause instanceof CosignerError) throw cause;
    throw new CosignerError('unavailable', `cannot open the state in ${name}`, { cause });
  }
}

class PostgresStore implements JournalStore {
  readonly #connections: Connections;

  constructor(connections: Connections) {
    this.#connections = connections;
  }

  read(wanted: Query): Promise<Rows> {
    return this.#connections.use((query) => readRows(query, wanted));
  }

  write(
    wanted: Query,
    decide: (rows: Rows) => Writes | undefined,
    rest?: AsyncIterable<Page>,
  ): Promise<boolean> {
    return this.#connections.transaction(
      (query) => writeRows(query, wanted, decide, rest),
      rest !== undefined,
    );
  }

  snapshot<T>(action: (snapshot: Snapshot) => Promise<T>): Promise<T> {
    return this.#connections.snapshot((query) => {
      const select = (text: string, values: unknown[]): Promise<unknown[][]> => query.cells(text, values);
      const dialect = { prefix: 'cosigner_', parameter: (position: number) => `$${position}`, select };
      return action({
        read: (wanted) => readRows(query, wanted),
        pages: (table, after) => readPages(dialect, table, after),
        audit: (after) => countRows(query, after),
      });
    });
  }

  async heads(): Promise<Head[]> {
    const rows = await this.#cells(`SELECT ${HEAD_COLUMNS} FROM cosigner_heads`);
    return rows.map((row) => toHead(row as HeadRow));
  }

  logs(hash?: string): Promise<LearntLog[]> {
    return this.#bodies('cosigner_logs', hash);
  }

  evidence(hash?: string): Promise<Evidence[]> {
    return this.#bodies('cosigner_evidence', hash);
  }

  async forks(): Promise<number> {
    return Number((await this.#cells("SELECT count(*) FROM cosigner_evidence WHERE kind = 'fork'"))[0]?.[0]);
  }

  risks(): Promise<string[]> {
    return this.#connections.use(findRisks);
  }

  onConnect(listener: () => void): void {
    this.#connections.onConnect = listener;
  }

  close(): Promise<void> {
    return this.#connections.close();
  }

  async #bodies<T>(table: string, hash?: string): Promise<T[]> {
    const rows = await (hash === undefined
      ? this.#cells(`SELECT body FROM ${table}`)
      : this.#cells(`SELECT body FROM ${table} WHERE origin_hash = $1`, [hash]));
    return rows.map(([body]) => JSON.parse(body as string) as T);
  }

  #cells(text: string, values?: unknown[]): Promise<unknown[][]> {
    return this.#connections.use((query) => query.cells(text, values));
  }
}
