import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { explain } from '../../src/errors.ts';
import { postgresStore } from '../../src/index.ts';
import { FORMAT_VERSION } from '../../src/store/format.ts';
import { inPostgres } from '../../src/store/postgres/store.ts';
import { refusal } from '../engine/helpers.js';
import { head, headOf, journalStoreContract, stage, write } from '../support/journal-store-contract.js';
import { storeContract } from '../support/store-contract.js';
import { tempDir } from '../support/temp.js';
import { fileCluster, session, sql, testCluster } from './cluster.js';

const cluster = fileCluster();

async function open(url, create = true) {
  const store = await inPostgres(url, create);
  onTestFinished(() => store.close());
  return store;
}

/** Writes a stage only on top of the one before it. */
const advance = (store, index) =>
  store.write({}, ({ header }) => ((header?.index ?? 0) === index - 1 ? stage(index) : undefined));

journalStoreContract('PostgreSQL', async () => inPostgres(await cluster.database(), true));
storeContract('PostgreSQL', async () => postgresStore(await cluster.database(), { create: true }));

test('missing tables are an error, and stores that start together make them once', async () => {
  const url = await cluster.database();
  await expect(open(url, false)).rejects.toEqual(refusal('unavailable', 'there is no state in postgres://'));
  const stores = await Promise.all(Array.from({ length: 8 }, () => open(url)));
  expect((await Promise.all(stores.map((store) => advance(store, 1)))).filter(Boolean)).toHaveLength(1);
});

test.each(['read committed', 'repeatable read', 'serializable'])(
  'one of several stores wins each write, where the default is %s',
  async (level) => {
    const options = encodeURIComponent(`-c default_transaction_isolation=${level.replace(' ', '\\ ')}`);
    const url = `${await cluster.database()}?options=${options}`;
    const stores = await Promise.all([6n, 7n, 8n].map(() => open(url)));
    for (let index = 1; index <= 20; index++) {
      const results = await Promise.all(stores.map((store) => advance(store, index)));
      expect(results.sort()).toEqual([false, false, true]);
    }
  },
);

test('a newer format is refused at the start, and by a store that is open', async () => {
  const url = await cluster.database();
  const store = await open(url);
  await sql(url, `UPDATE cosigner_header SET format = ${FORMAT_VERSION + 1}`);
  for (const use of [() => open(url), () => store.read({}), () => write(store, stage(1))])
    await expect(use()).rejects.toEqual(refusal('config', `has format ${FORMAT_VERSION + 1}`));
  expect(await sql(url, 'TABLE cosigner_heads')).toEqual([]);
});

test('a database that cannot hold every origin is refused', async () => {
  const url = await cluster.database("TEMPLATE template0 ENCODING 'LATIN1'");
  expect(await open(url).catch(explain)).toContain('encoding LATIN1');
});

test('a read that is given up does not go on waiting in the server', async () => {
  const url = await cluster.database();
  const store = await open(url);
  await (await session(url)).query('BEGIN; LOCK cosigner_header');
  await expect(store.read({})).rejects.toThrow(/within 5 s|timeout/);
  await expect
    .poll(() => sql(url, 'SELECT FROM pg_locks WHERE NOT granted'), { timeout: 10_000 })
    .toEqual([]);
});

test('a commit outlives a crash of a server with synchronous_commit=off', async () => {
  const own = await testCluster({ synchronous_commit: 'off', wal_writer_delay: '10s' });
  const url = await own.database();
  const store = await open(url);
  await sql(url, 'CREATE TABLE control (n integer); SET synchronous_commit = on');
  await write(store, stage(1));
  await sql(url, 'INSERT INTO control VALUES (1)');
  await own.crash();
  await own.start();
  expect(await sql(url, 'TABLE control'), 'an ordinary commit is lost').toEqual([]);
  expect(await headOf(store, 'a')).toEqual(head('a'));
});

test('a commit whose wait for a standby is cancelled fails, though the server hides warnings', async () => {
  const own = await testCluster({ client_min_messages: 'error' });
  const store = await open(await own.database());
  await own.crash();
  await own.start({ ...own.settings, synchronous_standby_names: 'absent' });
  const result = write(store, stage(1)).catch(explain);
  const cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
  await expect.poll(() => own.sql(cancel)).toHaveLength(1);
  expect(await result).toContain('the commit is in doubt');
});

test("sslmode=verify-full checks the server's certificate", async () => {
  const [own, dir] = [await testCluster(), tempDir()];
  const request = 'req -x509 -newkey ed25519 -nodes -keyout key -out cert -subj /CN=localhost -addext';
  const names = 'subjectAltName=IP:127.0.0.1,DNS:localhost';
  execFileSync('openssl', [...request.split(' '), names], { cwd: dir, stdio: 'ignore' });
  const [key, cert] = ['key', 'cert'].map((name) => own.file(name, readFileSync(join(dir, name))));
  await own.crash();
  await own.start({ ssl: 'on', ssl_key_file: key, ssl_cert_file: cert });
  const url = `${await own.database()}?sslmode=verify-full`;
  expect(await open(url).catch(explain)).toContain('self-signed certificate');
  expect(await advance(await open(`${url}&sslrootcert=${cert}`), 1)).toBe(true);
});
