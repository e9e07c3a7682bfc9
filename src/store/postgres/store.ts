// Implements the store in PostgreSQL.

import { CosignerError } from '../../errors.ts';
import { checkFormat } from '../format.ts';
import { HEAD_COLUMNS, type HeadRow, toHead, toHeader } from '../rows.ts';
import type {
  Change,
  Evidence,
  Head,
  Header,
  LearntLog,
  Progress,
  Repair,
  Snapshot,
  Store,
} from '../store.ts';
import { apply, readRuns } from './apply.ts';
import { Connections } from './connections.ts';
import { driverOptions } from './driver-options.ts';
import { findRisks } from './risks.ts';
import { prepareSchema } from './schema.ts';
import { checkPostgresUrl, withoutSecrets } from './url.ts';

/** A store in PostgreSQL, which any number of processes can share. Missing tables are an error, unless `create` is set. */
export async function postgresStore(url: string, options: { create?: boolean } = {}): Promise<Store> {
  checkPostgresUrl(url);
  const name = withoutSecrets(url);
  const connections = new Connections((await import('pg')).Pool, driverOptions(url, process.env));
  try {
    await connections.transaction((query) => prepareSchema(query, name, options.create ?? false));
    return new PostgresStore(connections);
  } catch (cause) {
    await connections.close();
    if (cause instanceof CosignerError) throw cause;
    throw new CosignerError('unavailable', `cannot open the state in ${name}`, { cause });
  }
}

type HeaderRow = { body: string | null } | undefined;

const headerOf = (row: HeaderRow): Header | undefined => (row?.body == null ? undefined : toHeader(row.body));

/** A change that waits to share a transaction. */
interface Waiting {
  change: Change;
  resolve: (header: Header | undefined) => void;
  reject: (error: unknown) => void;
}

class PostgresStore implements Store {
  readonly #connections: Connections;
  #waiting: Waiting[] = [];
  #flushing: Promise<void> | undefined;

  constructor(connections: Connections) {
    this.#connections = connections;
  }

  async read(hash = ''): Promise<Snapshot> {
    const [row] = await this.#query<{ format: number; body: string | null } & (HeadRow | { origin: null })>(
      `SELECT format, body, ${HEAD_COLUMNS}, note FROM cosigner_header LEFT JOIN cosigner_heads ON origin_hash = $1`,
      [hash],
    );
    if (row) checkFormat(row.format);
    return { header: headerOf(row), head: row && row.origin !== null ? toHead(row) : undefined };
  }

  /** Changes that arrive during one transaction share the next. */
  commit(change: Change): Promise<Header | undefined> {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ change, resolve, reject });
      this.#flushing ??= new Promise((next) => setImmediate(next)).then(() => this.#flush());
    });
  }

  repair(repair: Repair): Promise<Header | undefined> {
    return this.commit(repair);
  }

  runs(names?: readonly string[]): Promise<Progress> {
    return this.#connections.use(async (query) => {
      const [row] = await query<{ format: number }>('SELECT format FROM cosigner_header');
      return !row || row.format === 1 ? {} : Object.fromEntries(await readRuns(query, names));
    });
  }

  async #flush(): Promise<void> {
    while (this.#waiting.length > 0) {
      const batch = this.#waiting.splice(0);
      try {
        const headers = await this.#connections.transaction((query) =>
          apply(
            query,
            batch.map(({ change }) => change),
          ),
        );
        batch.forEach(({ resolve }, index) => resolve(headers[index]));
      } catch (error) {
        // The changes queued behind this batch fail too, so that none waits for two deadlines.
        for (const { reject } of [...batch, ...this.#waiting.splice(0)]) reject(error);
      }
    }
    this.#flushing = undefined;
  }

  async heads(): Promise<Head[]> {
    return (await this.#query<HeadRow>(`SELECT ${HEAD_COLUMNS} FROM cosigner_heads`)).map(toHead);
  }

  logs(hash?: string): Promise<LearntLog[]> {
    return this.#bodies('cosigner_logs', hash);
  }

  evidence(hash?: string): Promise<Evidence[]> {
    return this.#bodies('cosigner_evidence', hash);
  }

  async forks(): Promise<number> {
    const [row] = await this.#query<{ count: string }>(
      "SELECT count(*) FROM cosigner_evidence WHERE kind = 'fork'",
    );
    return Number(row?.count);
  }

  async audit(): ReturnType<Store['audit']> {
    const [row] = await this.#query<{ body: string | null; sum: string | null }>(
      'SELECT body, (SELECT sum(revision) FROM cosigner_heads) FROM cosigner_header',
    );
    return { header: headerOf(row), revisions: Number(row?.sum ?? 0) };
  }

  risks(): Promise<string[]> {
    return this.#connections.use(findRisks);
  }

  onConnect(listener: () => void): void {
    this.#connections.onConnect = listener;
  }

  async close(): Promise<void> {
    await this.#flushing;
    await this.#connections.close();
  }

  async #bodies<T>(table: string, hash?: string): Promise<T[]> {
    const rows = await (hash === undefined
      ? this.#query<{ body: string }>(`SELECT body FROM ${table}`)
      : this.#query<{ body: string }>(`SELECT body FROM ${table} WHERE origin_hash = $1`, [hash]));
    return rows.map(({ body }) => JSON.parse(body) as T);
  }

  #query<Row extends object>(text: string, values?: unknown[]): Promise<Row[]> {
    return this.#connections.use((query) => query<Row>(text, values));
  }
}
