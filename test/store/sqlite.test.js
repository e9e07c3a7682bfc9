import {
  copyFileSync,
  existsSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { sqliteStore } from '../../src/index.ts';
import { logNamed } from '../../src/state/head.ts';
import { State } from '../../src/state/state.ts';
import { FORMAT_VERSION } from '../../src/store/format.ts';
import { Database as Connection } from '../../src/store/sqlite-database.ts';
import { openStateFile } from '../../src/store/sqlite-file.ts';
import { inSqlite } from '../../src/store/sqlite.ts';
import {
  head,
  header,
  headOf,
  journalStoreContract,
  keyed,
  stage,
  write,
} from '../support/journal-store-contract.js';
import { storeContract } from '../support/store-contract.js';
import { tempDir } from '../support/temp.js';
import { Database } from '../support/sqlite.js';

const newPath = () => join(tempDir(), 'state.db');
const closing = (handle) => (onTestFinished(() => void handle.close()), handle);
const refusal = (code, words) => expect.objectContaining({ code, message: expect.stringContaining(words) });

async function founded() {
  const path = newPath();
  const store = closing(inSqlite(path, true));
  await write(store, { header: header(1) });
  return { path, store };
}

const put = (store, ...heads) => write(store, { heads: keyed(...heads) });

journalStoreContract('SQLite', () => inSqlite(newPath(), true));
storeContract('SQLite', async () => sqliteStore(newPath(), { create: true }));

test('every connection uses WAL and full syncs, on a file that only its owner reads', () => {
  const path = newPath();
  for (const create of [true, false]) {
    const db = closing(openStateFile(path, create));
    const settings = ['journal_mode', 'synchronous', 'fullfsync', 'busy_timeout', 'user_version'];
    expect(settings.map((name) => db.value(`PRAGMA ${name}`))).toEqual([
      'wal',
      2n,
      1n,
      3000n,
      BigInt(FORMAT_VERSION),
    ]);
  }
  for (const file of [path, `${path}-wal`]) expect(statSync(file).mode & 0o777).toBe(0o600);
});

test.each([false, true])('closing writes what waits, and opening with create=%s keeps it', async (create) => {
  const { path, store } = await founded();
  const pending = write(
    store,
    {},
    (async function* () {
      yield await sleep(10, stage(1));
    })(),
  );
  await store.close();
  expect(await pending).toBe(true);
  await expect(put(store, head('b'))).rejects.toThrow('not open');
  expect(await headOf(closing(inSqlite(path, create)), 'a')).toEqual(head('a'));
});

test("two connections, one through a link, see each other's commits", async () => {
  const { path, store } = await founded();
  const link = newPath();
  symlinkSync(path, link);
  const other = closing(inSqlite(link));
  expect(await headOf(other, 'a')).toBeUndefined();
  await put(store, head('a'));
  expect(await headOf(other, 'a')).toEqual(head('a'));
  await put(other, head('a', 2));
  await other.close();
  expect(await headOf(store, 'a')).toEqual(head('a', 2));
});

test('a missing or empty file is never a fresh start', () => {
  const path = newPath();
  expect(() => inSqlite(path)).toThrow(refusal('unavailable', `no state at ${path}`));
  expect(existsSync(path)).toBe(false);
  writeFileSync(path, '');
  expect(() => inSqlite(path)).toThrow(refusal('unavailable', 'is empty'));
});

test.each([
  [
    'a newer format',
    'config',
    'upgrade',
    (path) => {
      const db = openStateFile(path, true);
      db.exec(`PRAGMA user_version = ${FORMAT_VERSION + 1}`);
      db.close();
    },
  ],
  [
    'a foreign database',
    'config',
    "other program's",
    (path) => new Database(path).exec(`CREATE TABLE t (x); PRAGMA user_version = ${FORMAT_VERSION}`).close(),
  ],
  [
    'a file that is no database',
    'unavailable',
    'corrupt',
    (path) => writeFileSync(path, 'text\n'.repeat(999)),
  ],
])('%s is refused and left as it is', (_, code, words, make) => {
  const path = newPath();
  make(path);
  const before = readFileSync(path);
  for (const create of [false, true]) expect(() => inSqlite(path, create)).toThrow(refusal(code, words));
  expect(readFileSync(path).equals(before)).toBe(true);
});

test('once the file is removed, nothing is reported as committed, or read back', async () => {
  const { path, store } = await founded();
  rmSync(path);
  await expect(put(store, head('a'))).rejects.toThrow('removed or replaced');
  await expect(headOf(store, 'a')).rejects.toThrow('removed or replaced');
});

test.each([
  ['the file is replaced', (path) => (copyFileSync(path, `${path}.new`), renameSync(`${path}.new`, path))],
  ['the write-ahead log is removed', (path) => rmSync(`${path}-wal`)],
])('once %s, the store says so, and commits where a restart finds it', async (_, damage) => {
  const { path, store } = await founded();
  let connections = 0;
  store.onConnect(() => connections++);
  damage(path);
  expect(await put(store, head('a'))).toBe(true);
  expect([connections, await headOf(closing(inSqlite(path)), 'a')]).toEqual([1, head('a')]);
});

test('a closed store leaves everything in one file, whatever its name', async () => {
  const path = join(tempDir(), 'a b?mode=ro#%41é.db');
  const store = inSqlite(path, true);
  await write(store, stage(1));
  await store.close();
  expect(readdirSync(dirname(path))).toEqual([basename(path)]);
  expect(await headOf(closing(inSqlite(path)), 'a')).toEqual(head('a'));
});

test('a connection never creates its file', () => {
  const path = newPath();
  expect(() => new Connection(path)).toThrow('unable to open');
  expect(readdirSync(dirname(path))).toEqual([]);
});

test('a text that the driver would cut short is refused', async () => {
  const { store } = await founded();
  await expect(put(store, head('a\0b'))).rejects.toThrow('NUL');
  expect(await store.heads()).toEqual([]);
});

test('a write with a row that cannot be stored leaves nothing, and the next one works', async () => {
  const { store } = await founded();
  const writes = { ...stage(2), heads: keyed(head('a'), head('b', 1, { size: 2n ** 63n })) };
  await expect(write(store, writes)).rejects.toThrow(/too large/);
  expect([(await store.read({})).header, await store.heads()]).toEqual([header(1), []]);
  expect(await put(store, head('a'))).toBe(true);
});

test('appends that arrive together share a transaction', async () => {
  const path = newPath();
  const state = closing(new State(inSqlite(path, true), 'w.example'));
  await state.create();
  const view = await state.read();
  const db = closing(new Database(path));
  db.exec('PRAGMA wal_checkpoint(TRUNCATE)');
  const origins = Array.from({ length: 20 }, (_, i) => `log ${i}`);
  const step = (origin) => ({ kind: 'imported', head: { log: logNamed(origin), to: head(origin) } });
  await Promise.all(origins.map((origin) => state.append(view.header, [step(origin)])));
  // A transaction adds at least one page to the write-ahead log.
  expect(db.prepare('PRAGMA wal_checkpoint(PASSIVE)').get().log).toBeLessThan(origins.length);
  expect(await state.use((store) => store.heads())).toHaveLength(origins.length);
});

test('an audit shows a row that breaks the schema', async () => {
  const { path, store } = await founded();
  await put(store, head('a'), head('b'));
  const db = closing(new Database(path, { defensive: false }));
  const audit = (opened) => opened.snapshot((snapshot) => snapshot.audit(0));
  expect((await audit(store)).damage).toBeUndefined();
  db.exec(`UPDATE heads SET note = NULL; PRAGMA writable_schema = ON;
    UPDATE sqlite_schema SET sql = replace(sql, 'note TEXT', 'note TEXT NOT NULL') WHERE name = 'heads'`);
  expect((await audit(closing(inSqlite(path)))).damage).toContain('heads.note');
});
