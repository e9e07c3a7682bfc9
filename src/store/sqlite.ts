// Implements the store in a SQLite file.

import { originHash } from '../formats/checkpoint.ts';
import { admit, raisedRuns } from './admit.ts';
import { Batch } from './batch.ts';
import { checkFormat } from './format.ts';
import { HEAD_COLUMNS, type HeadRow, headValues, toHead, toHeader } from './rows.ts';
import { SqliteConnection } from './sqlite-connection.ts';
import { attempt, MIGRATION } from './sqlite-file.ts';
import {
  type Change,
  type Evidence,
  FORMAT_VERSION,
  type Head,
  type Header,
  type LearntLog,
  type Progress,
  type Repair,
  type Snapshot,
  type Store,
} from './store.ts';

/** A store in a SQLite file. A missing file is an error, unless `create` is set: pass it once, for new keys. */
export function sqliteStore(path: string, options: { create?: boolean } = {}): Store {
  return new SqliteStore(new SqliteConnection(path, options.create ?? false));
}

/** Under load, a transaction waits this long after the last, so that more changes share its fsync. */
const GATHER_MS = 6;

const READ_HEAD = `SELECT ${HEAD_COLUMNS}, note FROM heads WHERE origin_hash = ?`;
const PUT_HEAD = `
  INSERT INTO heads (${HEAD_COLUMNS}, note, origin_hash) VALUES (?, ?, ?, ?, ?, ?, ?, ?)
  ON CONFLICT DO UPDATE SET (${HEAD_COLUMNS}, note) = (${`${HEAD_COLUMNS}, note`.replace(/\w+/g, 'excluded.$&')})`;

function headOf([origin, size, root, time, revision, released, note]: unknown[]): Head {
  return toHead({ origin, size, root, time, revision, released, note } as HeadRow);
}

class SqliteStore implements Store {
  readonly path: string;
  readonly #db: SqliteConnection;
  readonly #reads: Batch<string, Snapshot>;
  readonly #commits: Batch<Change, Header | undefined>;
  #gatherUntil = 0;

  constructor(db: SqliteConnection) {
    this.path = db.path;
    this.#db = db;
    const commit = (changes: Change[]): (Header | undefined)[] => {
      const headers = db.transaction('immediate', () => this.#apply(changes));
      this.#gatherUntil = changes.length > 1 ? performance.now() + GATHER_MS : 0;
      return headers;
    };
    this.#reads = new Batch((hashes) => db.transaction('deferred', () => this.#read(hashes)));
    this.#commits = new Batch(commit, () => this.#gatherUntil - performance.now());
  }

  read(hash = ''): Promise<Snapshot> {
    return this.#reads.add(hash);
  }

  commit(change: Change): Promise<Header | undefined> {
    return this.#commits.add(change);
  }

  repair(repair: Repair): Promise<Header | undefined> {
    return this.#commits.add(repair);
  }

  #read(hashes: readonly string[]): Snapshot[] {
    const header = this.#header();
    return hashes.map((hash) => {
      const row = header && this.#db.sql.rows(READ_HEAD, hash)[0];
      return { header, head: row && headOf(row) };
    });
  }

  #apply(changes: readonly (Change & Partial<Repair>)[]): (Header | undefined)[] {
    if (this.#format() < FORMAT_VERSION) this.#db.sql.exec(MIGRATION);
    const runs = new Map<string, number>();
    const rows = {
      revisionOf: (hash: string) => this.#number('SELECT revision FROM heads WHERE origin_hash = ?', hash),
      countOf: (run: string) => runs.get(run) ?? this.#number('SELECT count FROM runs WHERE run = ?', run),
    };
    const before = this.#header();
    let header = before;
    const headers = changes.map((change) => {
      const next = admit(header, change, rows);
      if (!next) return undefined;
      this.#write(change);
      if (change.dropsRuns) {
        this.#db.sql.exec('DELETE FROM runs');
        runs.clear();
      }
      for (const [run, count] of raisedRuns(header, next, change))
        runs.set(run, Math.max(count, rows.countOf(run)));
      return (header = next);
    });
    for (const run of runs) this.#db.sql.run('REPLACE INTO runs VALUES (?, ?)', ...run);
    if (header !== before) this.#db.sql.run('REPLACE INTO header VALUES (1, ?)', JSON.stringify(header));
    return headers;
  }

  #write({ heads, logs = [], evidence = [] }: Change): void {
    for (const [hash, head] of heads ?? []) this.#db.sql.run(PUT_HEAD, ...headValues(head), hash);
    for (const log of logs) {
      this.#db.sql.run(
        'INSERT OR IGNORE INTO logs VALUES (?, ?)',
        originHash(log.origin),
        JSON.stringify(log),
      );
    }
    for (const entry of evidence) {
      const key = [originHash(entry.origin), entry.kind, entry.slot];
      this.#db.sql.run('REPLACE INTO evidence VALUES (?, ?, ?, ?)', ...key, JSON.stringify(entry));
    }
  }

  runs(names?: readonly string[]): Promise<Progress> {
    return this.#query(() => {
      if (this.#format() === 1) return {};
      const runs = names ?? this.#db.sql.column<string>('SELECT run FROM runs');
      const counts = runs.map(
        (run) => [run, this.#number('SELECT count FROM runs WHERE run = ?', run)] as const,
      );
      return Object.fromEntries(counts.filter(([, count]) => count > 0));
    });
  }

  heads(): Promise<Head[]> {
    return this.#query(() => this.#db.sql.rows(`SELECT ${HEAD_COLUMNS} FROM heads`).map(headOf));
  }

  logs(hash?: string): Promise<LearntLog[]> {
    return this.#query(() => this.#bodies<LearntLog>('logs', hash));
  }

  evidence(hash?: string): Promise<Evidence[]> {
    return this.#query(() => this.#bodies<Evidence>('evidence', hash));
  }

  forks(): Promise<number> {
    return this.#query(() => this.#number("SELECT count(*) FROM evidence WHERE kind = 'fork'"));
  }

  audit(): ReturnType<Store['audit']> {
    return this.#query(() => {
      const verdict = this.#db.integrity();
      return {
        header: this.#header(),
        revisions: this.#number('SELECT sum(revision) FROM heads'),
        damage: verdict === 'ok' ? undefined : verdict,
      };
    });
  }

  onConnect(listener: () => void): void {
    this.#db.onReopen = listener;
  }

  close(): Promise<void> {
    return attempt(() => {
      this.#reads.flush();
      this.#commits.flush();
      this.#db.close();
    });
  }

  #query<T>(action: () => T): Promise<T> {
    return attempt(() => this.#db.transaction('deferred', action));
  }

  #format(): number {
    const format = this.#number('PRAGMA user_version');
    checkFormat(format);
    return format;
  }

  #header(): Header | undefined {
    const column = this.#format() === 1 ? 'body' : 'json';
    const text = this.#db.sql.value(`SELECT ${column} FROM header`) as string | undefined;
    return text === undefined ? undefined : toHeader(text);
  }

  #number(query: string, ...values: string[]): number {
    return Number(this.#db.sql.value(query, ...values) ?? 0);
  }

  #bodies<T>(table: 'logs' | 'evidence', hash?: string): T[] {
    const bodies =
      hash === undefined
        ? this.#db.sql.column<string>(`SELECT body FROM ${table}`)
        : this.#db.sql.column<string>(`SELECT body FROM ${table} WHERE origin_hash = ?`, hash);
    return bodies.map((body) => JSON.parse(body) as T);
  }
}
