// Implements the store in a SQLite file.

import { originHash } from '../formats/checkpoint.ts';
import { checkFormat, FORMAT_VERSION } from './format.ts';
import { readPages } from './pages.ts';
import {
  ENTRY_COLUMNS,
  type EntryRow,
  entryRow,
  HEAD_COLUMNS,
  type HeadRow,
  headRow,
  prunedBy,
  toEntry,
  toHead,
  toHeader,
} from './rows.ts';
import { SqliteConnection } from './sqlite-connection.ts';
import { Database } from './sqlite-database.ts';
import { migrate } from './sqlite-file.ts';
import type {
  Entry,
  Evidence,
  Head,
  JournalStore,
  LearntLog,
  Page,
  Query,
  Rows,
  Snapshot,
  Writes,
} from './store.ts';

/** A missing file is an error, unless `create` is set. */
export function inSqlite(path: string, create = false): JournalStore {
  return new SqliteStore(new SqliteConnection(path, create));
}

const READ_HEAD = `SELECT ${HEAD_COLUMNS}, note FROM heads WHERE origin_hash = ?`;
const READ_ENTRY = `SELECT ${ENTRY_COLUMNS} FROM journal WHERE number = ?`;
const PUT_HEAD = `
  INSERT INTO heads (${HEAD_COLUMNS}, note, origin_hash) VALUES (?, ?, ?, ?, ?, ?, ?, ?)
  ON CONFLICT DO UPDATE SET (${HEAD_COLUMNS}, note) = (${`${HEAD_COLUMNS}, note`.replace(/\w+/g, 'excluded.$&')})`;
const PUT_ENTRY = `REPLACE INTO journal (${ENTRY_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)`;

class SqliteStore implements JournalStore {
  readonly gatherMs = 6;
  readonly #connection: SqliteConnection;
  /** The header that was read or written last, which spares parsing the same text again. */
  #last: { text: string; top: Pick<Rows, 'header' | 'old'> } | undefined;

  constructor(connection: SqliteConnection) {
    this.#connection = connection;
  }

  get path(): string {
    return this.#connection.path;
  }

  read(query: Query): Promise<Rows> {
    return this.#query((db) => this.#read(db, query));
  }

  write(
    query: Query,
    decide: (rows: Rows) => Writes | undefined,
    rest?: AsyncIterable<Page>,
  ): Promise<boolean> {
    return this.#connection.transaction('immediate', (db) => {
      const format = formatOf(db);
      const rows = this.#read(db, query, format);
      const writes = decide(rows);
      if (!writes) return false;
      if (format < FORMAT_VERSION) migrate(db, format);
      drop(db, writes);
      put(db, writes);
      const finish = (): true => {
        for (const { kinds, after, through } of prunedBy(rows, writes)) {
          for (const kind of kinds)
            db.run('DELETE FROM journal WHERE number > ? AND number <= ? AND kind = ?', after, through, kind);
        }
        // An old header is written back with its runs, whose table the migration has dropped.
        const header = writes.header ?? rows.old;
        if (header) this.#putHeader(db, header);
        return true;
      };
      return rest ? putAll(db, rest).then(finish) : finish();
    });
  }

  /** A snapshot has a connection of its own, so that the store stays usable meanwhile. */
  async snapshot<T>(action: (snapshot: Snapshot) => Promise<T>): Promise<T> {
    const db = await this.#query(() => new Database(this.path));
    const select = (query: string, values: (string | bigint)[]): Promise<unknown[][]> =>
      Promise.resolve(db.rows(query, ...values));
    try {
      db.exec('BEGIN');
      const hasJournal = formatOf(db) === FORMAT_VERSION;
      return await action({
        read: (query) => Promise.resolve(this.#read(db, query)),
        pages: (table, after) => readPages({ prefix: '', parameter: () => '?', select }, table, after),
        audit: async (after) => ({
          damage: await this.#query(() => this.#connection.damage()),
          logs: Number(db.value('SELECT count(*) FROM logs')),
          entries: hasJournal ? Number(db.value('SELECT count(*) FROM journal WHERE number > ?', after)) : 0,
        }),
      });
    } finally {
      db.close();
    }
  }

  heads(): Promise<Head[]> {
    return this.#query((db) => db.rows<HeadRow>(`SELECT ${HEAD_COLUMNS} FROM heads`).map(toHead));
  }

  logs(hash?: string): Promise<LearntLog[]> {
    return this.#query((db) => bodies<LearntLog>(db, 'logs', hash));
  }

  evidence(hash?: string): Promise<Evidence[]> {
    return this.#query((db) => bodies<Evidence>(db, 'evidence', hash));
  }

  forks(): Promise<number> {
    return this.#query((db) => Number(db.value("SELECT count(*) FROM evidence WHERE kind = 'fork'")));
  }

  onConnect(listener: () => void): void {
    this.#connection.onReopen = listener;
  }

  close(): Promise<void> {
    return this.#connection.close();
  }

  #query<T>(action: (db: Database) => T): Promise<T> {
    return this.#connection.transaction('deferred', action);
  }

  #read(db: Database, query: Query, format = formatOf(db)): Rows {
    const heads = new Map<string, Head>();
    const entries = new Map<number, Entry>();
    for (const key of query.heads ?? []) {
      const [row] = db.rows<HeadRow>(READ_HEAD, key);
      if (row) heads.set(key, toHead(row));
    }
    const { header, old } = this.#header(db, format);
    for (const index of header ? (query.entries ?? []) : []) {
      const [row] = db.rows<EntryRow>(READ_ENTRY, index);
      if (row) entries.set(index, toEntry(row));
    }
    return { header, old, heads, entries };
  }

  #header(db: Database, format: number): Pick<Rows, 'header' | 'old'> {
    const text = db.value(format === 1 ? 'SELECT body FROM header' : 'SELECT json FROM header');
    if (typeof text !== 'string') return {};
    if (this.#last?.text !== text) this.#last = { text, top: toHeader(text) };
    const { old } = this.#last.top;
    if (!old || format !== 2) return this.#last.top;
    const runs = db.rows<[string, bigint]>('SELECT run, count FROM runs');
    return { old: { ...old, runs: Object.fromEntries(runs.map(([run, count]) => [run, Number(count)])) } };
  }

  #putHeader(db: Database, header: NonNullable<Writes['header']>): void {
    const text = JSON.stringify(header);
    db.run('REPLACE INTO header VALUES (1, ?)', text);
    if ('tallies' in header) this.#last = { text, top: { header } };
  }
}

function formatOf(db: Database): number {
  const format = Number(db.value('PRAGMA user_version'));
  checkFormat(format);
  return format;
}

function drop(db: Database, { drops }: Writes): void {
  if (drops?.entriesAfter !== undefined) db.run('DELETE FROM journal WHERE number > ?', drops.entriesAfter);
  if (drops?.allRows) db.exec('DELETE FROM heads; DELETE FROM logs');
  for (const key of drops?.heads ?? []) db.run('DELETE FROM heads WHERE origin_hash = ?', key);
}

function put(db: Database, { entries = [], heads, logs = [], evidence = [] }: Page): void {
  for (const entry of entries) db.run(PUT_ENTRY, ...entryRow(entry));
  for (const [key, head] of heads ?? []) db.run(PUT_HEAD, ...headRow(head), key);
  for (const log of logs)
    db.run('INSERT OR IGNORE INTO logs VALUES (?, ?)', originHash(log.origin), JSON.stringify(log));
  for (const item of evidence) {
    const key = [originHash(item.origin), item.kind, item.slot];
    db.run('REPLACE INTO evidence VALUES (?, ?, ?, ?)', ...key, JSON.stringify(item));
  }
}

async function putAll(db: Database, pages: AsyncIterable<Page>): Promise<void> {
  for await (const page of pages) put(db, page);
}

function bodies<T>(db: Database, table: 'logs' | 'evidence', hash?: string): T[] {
  const texts =
    hash === undefined
      ? db.column<string>(`SELECT body FROM ${table}`)
      : db.column<string>(`SELECT body FROM ${table} WHERE origin_hash = ?`, hash);
  return texts.map((body) => JSON.parse(body) as T);
}
