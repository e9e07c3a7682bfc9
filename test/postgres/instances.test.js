// What instances share, and what each has for itself.

import { rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { learnList } from '../../src/service/learn-logs.ts';
import { originHash } from '../../src/formats/checkpoint.ts';
import { FORK, OTHER } from '../support/site.js';
import { expectRefusal } from '../cli/helpers.js';
import { entry, ORIGIN, refusal, tree } from '../engine/helpers.js';
import { outcome } from '../support/engine.js';
import { instance, sibling } from '../support/instances.js';
import { fileCluster, sql, testCluster } from './cluster.js';
import { pair } from './helpers.js';
import { proxy } from './proxy.js';
import { copyTables } from './sites.js';
import { Database } from '../support/sqlite.js';

const cluster = fileCluster();
const SLOW_ANCHOR = { anchor: { everySeconds: 3600 } };
const halt = async (w) => (await w.header()).identity.halt;

test('an instance without an anchor refuses by itself until it joins, which makes no key', async () => {
  const a = instance({ state: await cluster.database() });
  await a.init();
  await a.sign(tree(3));
  const b = sibling(a);
  for (const name of ['serve', 'init']) expectRefusal(await b.command([name]), 3, /init --join/);
  expect(await halt(a)).toBeUndefined();

  const keyless = instance(a.settings);
  expectRefusal(await keyless.command(['init', '--join']), 2, /key\.pem/);
  expect(keyless.has('key.pem')).toBe(false);

  expect((await b.command(['init', '--join'])).stdout).toBe((await a.command(['vkey'])).stdout);
  expect(await outcome(b.sign(tree(5), 3n))).toBe('ok');
  expect(await outcome(a.sign(FORK, 3n))).toBe('conflict');
});

test('joining needs a state, and one that knows the keys', async () => {
  const [a] = await pair(await cluster.database());
  const stranger = instance();
  await stranger.init();
  await expect(sibling(stranger, a.settings).join()).rejects.toEqual(refusal('config', 'new to this state'));
  const lost = sibling(a, { state: await cluster.database() });
  await expect(lost.join()).rejects.toEqual(refusal('unavailable', 'there is no state'));
});

test('instances that run init together make one state, and each is anchored or told to join', async () => {
  const seed = instance();
  await seed.init();
  for (let round = 0; round < 5; round++) {
    const state = await cluster.database();
    const sites = [1, 2, 3].map(() => sibling(seed, { state }));
    const results = await Promise.allSettled(sites.map((w) => w.init(true)));
    expect(results.map(({ status }) => status)).toContain('fulfilled');
    for (const [i, w] of sites.entries()) {
      if (results[i].reason) {
        expect(results[i].reason).toEqual(refusal('held', 'init --join'));
        await w.join();
      }
      await w.sign(tree(i + 1), BigInt(i));
    }
  }
});

test('a restore is found by the instance whose anchor is ahead, even in init --join, and stops all', async () => {
  const url = await cluster.database();
  const [a, b] = await pair(url);
  await a.sign(tree(3));
  const restore = await copyTables(url);
  await a.sign(tree(5), 3n);
  await restore();
  const running = await b.open();
  await expect(a.join()).rejects.toEqual(refusal('held', 'older than its anchor'));
  expect(await outcome(running.addCheckpoint(FORK.request(3n)))).toBe('held');
});

test.each(['running', 'stopped'])(
  "one instance's commits do not hide the loss of a %s one's",
  async (how) => {
    const url = await cluster.database();
    const [a, b] = await pair(url, SLOW_ANCHOR);
    const engine = await a.open();
    await engine.addCheckpoint(tree(3).request());
    const restore = await copyTables(url);
    await engine.addCheckpoint(tree(5).request(3n));
    if (how === 'stopped') await engine.close();
    await restore();
    for (let size = 1; size < 5; size++) await b.sign(tree(size, 'leaf', OTHER), BigInt(size - 1));
    const fork = how === 'stopped' ? a.sign(FORK, 3n) : engine.addCheckpoint(FORK.request(3n));
    expect([await outcome(fork), await outcome(b.sign(FORK, 3n))]).toEqual(['held', 'held']);
  },
);

test('after a reconnection the anchor is checked again, for commits that this process never saw', async () => {
  const url = await cluster.database();
  const link = await proxy(url);
  const [a, b] = await pair(link.url, SLOW_ANCHOR);
  await a.sign(tree(3));
  const engine = await a.open();
  const restore = await copyTables(url);
  await a.sign(tree(5), 3n);
  await restore();
  link.cut();
  await expect.poll(() => outcome(engine.addCheckpoint(FORK.request(3n)))).not.toBe('unavailable');
  expect(await halt(b)).toEqual({ kind: 'behind' });
});

test('doctor warns of unsafe settings and of an asynchronous standby, whose promotion stops all', async () => {
  const primary = await testCluster({ fsync: 'off', full_page_writes: 'off' });
  const url = await primary.database();
  const link = await proxy(url);
  const [a, b] = await pair(link.url, SLOW_ANCHOR);
  const doctor = async () => (await a.command(['doctor'])).stdout.match(/^\w+ +database.*/gm).join('\n');
  const restart = (settings) => primary.crash().then(() => primary.start(settings));
  expect(await doctor()).toMatch(/^warn .*fsync=off.*\nwarn .*full_page_writes=off.*$/);

  await restart({});
  const standby = await testCluster({}, primary);
  const streams = () =>
    expect
      .poll(() =>
        primary.sql("SELECT FROM pg_stat_replication WHERE state = 'streaming' AND flush_lsn IS NOT NULL"),
      )
      .toHaveLength(1);
  await streams();
  expect(await doctor()).toMatch(/^warn .*asynchronous standbys: 1.*$/);
  await primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
  await primary.sql('SELECT pg_reload_conf()');
  expect(await doctor()).toMatch(/^warn .*Grant it pg_monitor$/);
  await primary.sql('GRANT pg_monitor TO cosigner');
  expect(await doctor()).toMatch(/^ok .*$/);

  const [first, second] = [await a.serve(), await b.serve()];
  expect((await first.add(tree(3).request())).status).toBe(200);
  await standby.crash();
  await restart({ synchronous_standby_names: '' });
  expect((await first.add(tree(5).request(3n))).status).toBe(200);
  await primary.crash();
  await standby.start();
  link.port = standby.port;
  expect((await second.add(FORK.request(3n))).status).toBe(503);
  await expect.poll(() => second.output.stderr).toContain('the server is a standby');
  await standby.sql('SELECT pg_promote()');
  for (const server of [first, second])
    expect(await server.add(FORK.request(3n))).toMatchObject({
      status: 503,
      body: expect.stringContaining('rolled back'),
    });
});

test('evidence, learnt logs and the latest checkpoint are shared', async () => {
  const [a, b] = await pair(await cluster.database());
  const [engine, server] = [await a.open(), await b.serve()];
  const listed = tree(2, 'leaf', 'listed.example');
  expect((await server.add(listed.request())).status).toBe(404);
  await learnList(engine.state, engine.logs, [entry(listed)], 'list');
  expect((await server.add(listed.request())).status).toBe(200);

  const { note } = await engine.addCheckpoint(tree(3).request());
  expect(await (await fetch(`${server.url}/${originHash(ORIGIN)}/checkpoint`)).text()).toBe(note);
  expect((await server.add(tree(3, 'fork').request(3n))).status).toBe(422);
  const { forks } = JSON.parse((await a.command(['evidence', '--json'])).stdout);
  expect(forks).toMatchObject([{ origin: ORIGIN, offered: tree(3, 'fork').checkpoint() }]);
});

test('timestamps never fall when the clocks differ', async () => {
  const [a, b] = await pair(await cluster.database());
  b.clock.now = a.clock.now - 30_000;
  const { timestamp } = await a.sign(tree(3));
  expect((await b.sign(tree(4), 3n)).timestamp).toBe(timestamp);
  b.clock.advance(-60_000);
  await expect(b.sign(tree(5), 4n)).rejects.toEqual(refusal('unavailable', '90 s behind'));
});

test("litewitness's state is imported for all instances", async () => {
  const seed = instance();
  await seed.init();
  const a = sibling(seed, { state: await cluster.database(), logs: [] });
  await a.init();
  const b = sibling(a);
  await b.join();
  expect(await outcome(b.open())).toBe('held');
  const db = new Database(a.path('lite.db'));
  db.exec('CREATE TABLE log (origin, tree_size, tree_hash); CREATE TABLE key (origin, key)');
  db.prepare('INSERT INTO log VALUES (?, ?, ?)').run(
    ORIGIN,
    5n,
    Buffer.from(tree(5).hash()).toString('base64'),
  );
  db.prepare('INSERT INTO key VALUES (?, ?)').run(ORIGIN, tree(5).vkey);
  db.close();
  expect((await a.command(['state', 'import', '--from', 'litewitness', 'lite.db'])).stderr).toContain(
    'Imported',
  );
  expect([await outcome(b.sign(FORK, 3n)), await outcome(b.sign(tree(6), 5n))]).toEqual(['conflict', 'ok']);
});

test('a lost database is recovered on one instance, and the other follows without a restart', async () => {
  const url = await cluster.database();
  const [a, b] = await pair(url);
  const engine = await b.open();
  writeFileSync(a.path('five'), (await engine.addCheckpoint(tree(5).request())).note);
  await a.run();
  await sql(url, 'DROP TABLE cosigner_header, cosigner_heads, cosigner_logs, cosigner_evidence');
  const add = (log, old) => outcome(engine.addCheckpoint(log.request(old)));
  expect(await add(FORK)).toBe('unavailable');
  await expect(a.init(true)).rejects.toEqual(refusal('held', 'does not wipe the slate'));
  await a.accept();
  expect(await add(FORK)).toBe('held');
  expect((await a.command(['state', 'recover', 'five'])).code).toBe(0);
  expect([await add(FORK), await add(tree(6), 5n)]).toEqual(['conflict', 'ok']);
});

test('a backup is a SQLite file, which returns to a new database by a recovery and a move', async () => {
  const [a, b] = await pair(await cluster.database());
  await a.sign(tree(3));
  expect((await a.command(['state', 'backup', 'backup.db'])).stderr).toContain('Trees: 1');
  writeFileSync(a.path('five'), (await b.sign(tree(5), 3n)).note);
  a.settings.state = 'backup.db';
  await expect(a.open()).rejects.toEqual(refusal('held', 'it is a backup'));
  expect((await a.command(['state', 'recover', '--accept', 'five'])).code).toBe(0);
  a.settings.state = b.settings.state = await cluster.database();
  expect((await a.command(['state', 'import', '--from', 'sqlite', 'backup.db'])).code).toBe(0);
  expect([await outcome(b.sign(FORK, 3n)), await outcome(b.sign(tree(6), 5n))]).toEqual(['conflict', 'ok']);
  expect(await outcome(b.sign(tree(1, 'leaf', OTHER)))).toBe('held');
});

test('a running instance that loses its anchor stops alone, and joins again', async () => {
  const [a, b] = await pair(await cluster.database(), { anchor: { everySeconds: 0 } });
  const engine = await a.open();
  rmSync(a.path('anchor.db'));
  await expect(engine.addCheckpoint(tree(3).request())).rejects.toEqual(refusal('held', 'init --join'));
  expect(await outcome(b.sign(tree(4)))).toBe('ok');
  await a.join();
  expect(await outcome(engine.addCheckpoint(tree(5).request(4n)))).toBe('ok');
});

test('pg is loaded only for a state in PostgreSQL', async () => {
  const probe = `import { createRequire } from 'node:module';
    process.on('exit', () => console.log('pg', Object.keys(createRequire('/').cache).some((path) => path.includes('/pg/lib/'))));
    await import(${JSON.stringify(new URL('../../dist/src/index.js', import.meta.url))})`;
  for (const [state, loaded] of [
    ['state.db', false],
    [await cluster.database(), true],
  ]) {
    const env = { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(probe)}` };
    const { code, stdout } = await instance({ state }).command(['init'], { env });
    expect([code, stdout]).toEqual([0, expect.stringContaining(`pg ${loaded}`)]);
  }
});
