import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { explain } from '../../src/errors.ts';
import { postgresStore } from '../../src/store/postgres/store.ts';
import { refusal } from '../engine/helpers.js';
import { found, head, headOf, put, storeContract } from '../support/store-contract.js';
import { tempDir } from '../support/temp.js';
import { fileCluster, session, sql, testCluster } from './cluster.js';

const cluster = fileCluster();

async function open(url, options = { create: true }) {
  const store = await postgresStore(url, options);
  onTestFinished(() => store.close());
  return store;
}

storeContract('PostgreSQL', async () => postgresStore(await cluster.database(), { create: true }));

test('missing tables are an error, and stores that start together make them once', async () => {
  const url = await cluster.database();
  await expect(open(url, {})).rejects.toEqual(refusal('unavailable', 'there is no state in postgres://'));
  const stores = await Promise.all(Array.from({ length: 8 }, () => open(url)));
  expect((await Promise.all(stores.map(found))).filter(Boolean)).toHaveLength(1);
});

test.each(['read committed', 'repeatable read', 'serializable'])(
  'one of several stores wins each revision, where the default is %s',
  async (level) => {
    const options = encodeURIComponent(`-c default_transaction_isolation=${level.replace(' ', '\\ ')}`);
    const url = `${await cluster.database()}?options=${options}`;
    const stores = await Promise.all([6n, 7n, 8n].map(() => open(url)));
    const basis = await found(stores[0]);
    for (let revision = 1; revision <= 20; revision++) {
      const rivals = stores.map((_, i) => head('a', revision, { size: BigInt(i) }));
      const results = await Promise.all(stores.map((store, i) => store.commit(put(basis, rivals[i]))));
      expect(rivals.filter((_, i) => results[i])).toEqual([await headOf(stores[0], 'a')]);
    }
  },
);

test('a newer format is refused at the start, and by a store that is open', async () => {
  const url = await cluster.database();
  const store = await open(url);
  const basis = await found(store);
  await sql(url, 'UPDATE cosigner_header SET format = 3');
  for (const use of [() => open(url), () => store.read(), () => store.commit(put(basis, head('a')))])
    await expect(use()).rejects.toEqual(refusal('config', 'format 3'));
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
  await expect(store.read()).rejects.toThrow(/within 5 s|timeout/);
  await expect
    .poll(() => sql(url, 'SELECT FROM pg_locks WHERE NOT granted'), { timeout: 10_000 })
    .toEqual([]);
});

test('a commit outlives a crash of a server with synchronous_commit=off', async () => {
  const own = await testCluster({ synchronous_commit: 'off', wal_writer_delay: '10s' });
  const url = await own.database();
  const store = await open(url);
  await sql(url, 'CREATE TABLE control (n integer); SET synchronous_commit = on');
  await store.commit(put(await found(store), head('a')));
  await sql(url, 'INSERT INTO control VALUES (1)');
  await own.crash();
  await own.start();
  expect(await sql(url, 'TABLE control'), 'an ordinary commit is lost').toEqual([]);
  expect(await headOf(store, 'a')).toEqual(head('a'));
});

test('a commit whose wait for a standby is cancelled fails, though the server hides warnings', async () => {
  const own = await testCluster({ client_min_messages: 'error' });
  const store = await open(await own.database());
  const basis = await found(store);
  await own.crash();
  await own.start({ ...own.settings, synchronous_standby_names: 'absent' });
  const result = store.commit(put(basis, head('a'))).catch(explain);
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
  expect(await found(await open(`${url}&sslrootcert=${cert}`))).toMatchObject({ revisions: 0 });
});
