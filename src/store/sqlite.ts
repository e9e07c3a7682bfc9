import { realpathSync, statSync } from 'node:fs';
import type Database from 'better-sqlite3';
import { originHash } from '../formats/checkpoint.ts';
import { Batch } from './batch.ts';
import { HEAD_COLUMNS, type HeadRow, headValues, toHead, toHeader } from './rows.ts';
import { attempt, openStateFile } from './sqlite-file.ts';
import {
  admit,
  type Change,
  type Evidence,
  type Head,
  type Header,
  type LearntLog,
  type Snapshot,
  type Store,
} from './store.ts';

/** A store in a SQLite file. A missing file is an error, unless `create` is set: pass it once, for new keys. */
export function sqliteStore(path: string, options: { create?: boolean } = {}): Store {
  return new SqliteStore(path, openStateFile(path, options.create ?? false));
}

/** Under load, a transaction waits this long after the last, so that more changes share its fsync. */
const GATHER_MS = 6;

const READ_HEAD = `SELECT ${HEAD_COLUMNS}, note FROM heads WHERE origin_hash = ?`;
const INSERT_HEAD = `INSERT INTO heads (${HEAD_COLUMNS}, note, origin_hash) VALUES (?, ?, ?, ?, ?, ?, ?, ?)`;
const UPDATE_HEAD = `UPDATE heads SET (${HEAD_COLUMNS}, note) = (?, ?, ?, ?, ?, ?, ?) WHERE origin_hash = ?`;

class SqliteStore implements Store {
  readonly #path: string;
  readonly #inodes: string;
  readonly #db: Database.Database;
  readonly #statements = new Map<string, Database.Statement>();
  readonly #reads: Batch<string, Snapshot>;
  readonly #commits: Batch<Change, Header | undefined>;
  #gatherUntil = 0;

  constructor(path: string, db: Database.Database) {
    this.#path = realpathSync(path);
    this.#inodes = inodes(this.#path);
    this.#db = db.defaultSafeIntegers();
    const read = db.transaction((hashes: string[]) => this.#read(hashes));
    const apply = db.transaction((changes: Change[]) => this.#apply(changes));
    const commit = (changes: Change[]): (Header | undefined)[] => {
      const headers = this.#inPlace(apply.immediate(changes));
      this.#gatherUntil = changes.length > 1 ? performance.now() + GATHER_MS : 0;
      return headers;
    };
    this.#reads = new Batch((hashes) => this.#inPlace(read(hashes)));
    this.#commits = new Batch(commit, () => this.#gatherUntil - performance.now());
  }

  read(hash = ''): Promise<Snapshot> {
    return this.#reads.add(hash);
  }

  commit(change: Change): Promise<Header | undefined> {
    return this.#commits.add(change);
  }

  #read(hashes: readonly string[]): Snapshot[] {
    const header = this.#header();
    return hashes.map((hash) => {
      const row = header && this.#sql<HeadRow>(READ_HEAD).get(hash);
      return { header, head: row && toHead(row) };
    });
  }

  #apply(changes: readonly Change[]): (Header | undefined)[] {
    const revision = this.#sql<bigint>('SELECT revision FROM heads WHERE origin_hash = ?').pluck();
    const before = this.#header();
    let header = before;
    const headers = changes.map((change) => {
      const next = admit(header, change, (hash) => Number(revision.get(hash) ?? 0));
      if (next) this.#write(change);
      header = next ?? header;
      return next;
    });
    if (header !== before) this.#sql('REPLACE INTO header VALUES (1, ?)').run(JSON.stringify(header));
    return headers;
  }

  #write({ heads, logs = [], evidence = [] }: Change): void {
    for (const [hash, head] of heads ?? []) {
      this.#sql(head.revision === 1 ? INSERT_HEAD : UPDATE_HEAD).run(...headValues(head), hash);
    }
    for (const log of logs) {
      this.#sql('INSERT OR IGNORE INTO logs VALUES (?, ?)').run(originHash(log.origin), JSON.stringify(log));
    }
    for (const entry of evidence) {
      const key = [originHash(entry.origin), entry.kind, entry.slot];
      this.#sql('REPLACE INTO evidence VALUES (?, ?, ?, ?)').run(...key, JSON.stringify(entry));
    }
  }

  heads(): Promise<Head[]> {
    return attempt(() => this.#sql<HeadRow>(`SELECT ${HEAD_COLUMNS} FROM heads`).all().map(toHead));
  }

  logs(hash?: string): Promise<LearntLog[]> {
    return attempt(() => this.#bodies<LearntLog>('logs', hash));
  }

  evidence(hash?: string): Promise<Evidence[]> {
    return attempt(() => this.#bodies<Evidence>('evidence', hash));
  }

  forks(): Promise<number> {
    const query = "SELECT count(*) AS count FROM evidence WHERE kind = 'fork'";
    return attempt(() => Number(this.#sql<{ count: bigint }>(query).get()?.count));
  }

  audit(): ReturnType<Store['audit']> {
    return attempt(
      this.#db.transaction(() => {
        const verdict = String(this.#db.pragma('integrity_check(1)', { simple: true }));
        const row = this.#sql<{ sum: bigint | null }>('SELECT sum(revision) AS sum FROM heads').get();
        return {
          header: this.#header(),
          revisions: Number(row?.sum),
          damage: verdict === 'ok' ? undefined : verdict,
        };
      }),
    );
  }

  close(): Promise<void> {
    return attempt(() => {
      this.#reads.flush();
      this.#commits.flush();
      this.#db.close();
    });
  }

  /** SQLite goes on using a file that has been deleted or replaced, where no restart would find it. */
  #inPlace<T>(result: T): T {
    if (inodes(this.#path) !== this.#inodes)
      throw new Error(`${this.#path} has been removed or replaced while in use`);
    return result;
  }

  #header(): Header | undefined {
    const row = this.#sql<{ body: string }>('SELECT body FROM header').get();
    return row && toHeader(row.body);
  }

  #bodies<T>(table: 'logs' | 'evidence', hash?: string): T[] {
    const rows =
      hash === undefined
        ? this.#sql<{ body: string }>(`SELECT body FROM ${table}`).all()
        : this.#sql<{ body: string }>(`SELECT body FROM ${table} WHERE origin_hash = ?`).all(hash);
    return rows.map(({ body }) => JSON.parse(body) as T);
  }

  #sql<Row = unknown>(query: string): Database.Statement<unknown[], Row> {
    let statement = this.#statements.get(query);
    if (!statement) this.#statements.set(query, (statement = this.#db.prepare(query)));
    return statement as Database.Statement<unknown[], Row>;
  }
}

function inodes(path: string): string {
  return [path, `${path}-wal`]
    .map((file) => statSync(file, { bigint: true, throwIfNoEntry: false })?.ino)
    .join();
}
