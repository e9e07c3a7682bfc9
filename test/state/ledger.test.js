// When the state or the ledger goes back, the other repairs it, and service goes on with no operator.

import { readFileSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { describe, expect, test } from 'vitest';
import { createCosigner, memoryStore, sqliteStore } from '../../src/index.ts';
import { memorySigner } from '../../src/testing.ts';
import { tempDir } from '../support/temp.js';
import {
  ADMIN,
  expectLogged,
  expectRefused,
  expectRemembers,
  expectServes,
  expectSigned,
  expectStopped,
  folder,
  fork,
  latest,
  listed,
  LOGS,
  metric,
  NAME,
  ORIGIN,
  OTHER,
  rawCopy,
  settled,
  storedSize,
  tree,
  usedWitness,
  withDatabase,
  witness,
} from './helpers.js';

const COPIES = ['state', 'ledger'];

test('init makes a ledger that a copy of "state.db*" leaves behind, and both hold each tree', async () => {
  const { w } = await usedWitness();
  expect(basename(w.place('ledger'))).toMatch(/^(?!state\.db).*witness\.example.*\.db$/);
  expect(COPIES.map((copy) => storedSize(w.place(copy)))).toEqual([9, 9]);
});

describe.each(COPIES)('when the %s goes back', (copy) => {
  test('at rest, the start repairs every log, and says so', async () => {
    const w = await witness({ config: ADMIN });
    await w.sign(tree(5));
    const putBack = rawCopy(w.place(copy));
    await w.sign(tree(6), 5n);
    const nine = await w.sign(tree(9), 6n);
    await w.sign(tree(9, OTHER));
    putBack();

    const began = Math.floor(Date.now() / 1000);
    const server = await w.serve();
    expect([ORIGIN, OTHER].map((origin) => storedSize(w.place(copy), origin))).toEqual([9, 9]);
    await expectLogged(server, { level: 'warn', msg: 'repaired', copy, heads: 2 });
    expect(await metric(server, `cosigner_repairs_total{copy="${copy}"`)).toBeGreaterThan(0);
    expect(await metric(server, 'cosigner_last_repair_timestamp_seconds')).toBeGreaterThanOrEqual(began);
    expect(await latest(server)).toEqual({ status: 200, body: nine });
    await expectServes(server);
    await expectServes(server, 9, OTHER);
  });

  test.each(['rm and cp', 'mv', 'mv that leaves the journal'])(
    'by %s under a running server, that server goes on',
    async (way) => {
      const w = await witness();
      await w.sign(tree(5));
      const putBack = rawCopy(w.place(copy));
      const server = await w.serve();
      await expectSigned(server, tree(9), 5n);
      await expectSigned(server, tree(9, OTHER));
      putBack(way);
      await expectServes(server);
      await server.stop('SIGKILL');
      expect([ORIGIN, OTHER].map((origin) => storedSize(w.place(copy), origin))).toEqual([12, 9]);
      await w.using((opened) => expectRemembers(opened, 12));
    },
  );

  test("below a later run's journal, the mixture of the two is repaired", async () => {
    // A note with an ML-DSA line fills a page, so the journal has one log's head and not the other's.
    const w = await witness({ args: ['--algorithm', 'ml-dsa-44'] });
    const first = await w.serve();
    for (const origin of [ORIGIN, OTHER]) await expectSigned(first, tree(5, origin));
    await first.stop();
    const old = readFileSync(w.place(copy));
    await w.must(['cosign'], { input: tree(9).request(5n) });
    const killed = await w.serve();
    await expectSigned(killed, tree(9, OTHER), 5n);
    await killed.stop('SIGKILL');
    writeFileSync(w.place(copy), old);

    const server = await w.serve();
    expect(storedSize(w.place(copy))).toBe(9);
    await expectServes(server);
    await expectServes(server, 9, OTHER);
  });

  test.each([
    ['is damaged', 'UPDATE heads SET root = zeroblob(32)'],
    ['is gone', 'DELETE FROM heads'],
  ])('in one row, which %s, the sound head replaces it', async (_, statement) => {
    const { w, nine } = await usedWitness();
    withDatabase(w.place(copy), (db) => db.exec(statement));
    expect(await w.using((opened) => opened.latest(ORIGIN))).toBe(nine);
    const root = withDatabase(w.place(copy), (db) => db.prepare('SELECT root FROM heads').get().root);
    expect(root).toEqual(new Uint8Array(tree(9).hash()));
    await w.using(expectRemembers);
  });

  test('to before a recovery, the logs stay held', async () => {
    const { w, putBack } = await usedWitness();
    await w.must(['state', 'recover', '--accept']);
    putBack[copy]();
    if (copy === 'ledger') {
      // The recovery named a new ledger, so the one from before it counts as another.
      await expectStopped(w, /not the one that the state uses/);
      await w.must(['state', 'ledger', w.place('ledger'), '--lost']);
    }
    await expectStopped(w, /held/);
    await w.must(['state', 'release', ORIGIN]);
    await w.using(expectRemembers);
  });
});

test('the two copies can go back in turn, again and again', async () => {
  const { w, putBack } = await usedWitness();
  for (const [round, copy] of [...COPIES, ...COPIES].entries()) {
    putBack[copy]();
    await w.using((opened) => expectRemembers(opened, 9 + 3 * round));
  }
});

test('when both go back together, the anchor halts the state', async () => {
  const { w, putBack } = await usedWitness();
  for (const copy of COPIES) putBack[copy]();
  await expectStopped(w, /anchor/);
});

test('when both go back under a running server that has no anchor, it halts', async () => {
  const w = folder({
    name: NAME,
    keys: [{ backend: 'file', algorithm: 'ed25519', path: 'key.pem' }],
    state: 'state.db',
    ledger: 'ledger.db',
    anchor: { backend: 'none' },
    logs: LOGS,
  });
  await w.must(['init']);
  await w.sign(tree(5));
  const putBack = rawCopy(...COPIES.map(w.place));
  const server = await w.serve();
  await expectSigned(server, tree(9), 5n);
  putBack();
  await expect
    .poll(() => server.add(fork(7).request(5n)), { timeout: 8000 })
    .toMatchObject({ status: 503, body: expect.stringMatching(/signs nothing/) });
  await server.stop();
  expect(storedSize(w.place('state'))).toBe(5);
  await expectStopped(w);
});

test('a restore forgets no log that was learnt from a list', async () => {
  const w = await witness({ logs: [] });
  const putBack = rawCopy(w.place('state'));
  w.configure({
    logLists: [w.write('list', `logs/v0\n\nvkey ${tree(0).vkey}\nqpd 86400\ncontact nobody\n`)],
  });
  const server = await w.serve();
  await expect.poll(() => server.add(tree(9).request()), { timeout: 8000 }).toMatchObject({ status: 200 });
  await server.stop();
  w.configure({ logLists: [] });
  putBack();
  await w.using(expectRemembers);
});

test('of two servers on one state, only one signs each side of a fork, across a restore', async () => {
  const { w, putBack } = await usedWitness();
  const servers = [await w.serve(), await w.serve()];
  putBack.state();
  const sides = [tree(12), tree(9).append('x', 'y', 'z')];
  const replies = await Promise.all(servers.map((server, i) => settled(server, sides[i].request(9n))));
  expect(replies.map(({ status }) => status).sort()).toEqual([200, 409]);
});

describe('after a restore of the state', () => {
  test('the commands go by the latest tree', async () => {
    const { w, putBack } = await usedWitness();
    putBack.state();
    expect(await listed(w)).toMatchObject({ [ORIGIN]: '9 active' });
    putBack.state();
    await w.must(['state', 'backup', 'backup.db']);
    expect(storedSize(w.path('backup.db'))).toBe(9);
    putBack.state();
    expectRefused(await w.run(['cosign'], { input: fork(7).request(5n) }), 1, /size is 9/);
    putBack.state();
    await w.must(['cosign'], { input: tree(12).request(9n) });
    expect(COPIES.map((copy) => storedSize(w.place(copy)))).toEqual([12, 12]);
  });

  test('"state recover --accept" holds the latest tree, and not the restored one', async () => {
    const { w, putBack } = await usedWitness();
    putBack.state();
    await w.must(['state', 'recover', '--accept']);
    expect(await listed(w)).toMatchObject({ [ORIGIN]: '9 held' });
  });

  test('an own log cannot get its key to sign a fork', async () => {
    const w = await witness({ name: ORIGIN, logs: [], args: ['--own-log'] });
    const sign = (log, oldSize) => w.using((opened) => opened.signCheckpoint(log.unsignedRequest(oldSize)));
    await sign(tree(5));
    const putBack = rawCopy(w.place('state'));
    await sign(tree(9), 5n);
    putBack();
    expectRefused(await w.run(['sign-checkpoint'], { input: fork(7).unsignedRequest(5n) }), 1, /size is 9/);
    putBack();
    await expect(sign(fork(7), 5n)).rejects.toMatchObject({ code: 'conflict', size: 9n });
    expect((await sign(tree(12), 9n)).size).toBe(12n);
  });
});

describe('createCosigner', () => {
  const open = (stores) =>
    createCosigner({ name: NAME, keys: [memorySigner('ed25519', 'seed')], logs: LOGS, ...stores });

  function inFiles() {
    const dir = tempDir();
    const paths = { store: `${dir}/state.db`, ledger: `${dir}/ledger.db` };
    async function using(action, options) {
      const [store, ledger] = Object.values(paths).map((path) => sqliteStore(path, options));
      const opened = await open({ store, ledger });
      await action(opened).finally(() => opened.close());
    }
    return { paths, using };
  }

  test.each(['store', 'ledger'])('repairs a %s that has gone back', async (copy) => {
    const { paths, using } = inFiles();
    await using((opened) => opened.cosign(tree(5).request()), { create: true });
    const putBack = rawCopy(paths[copy]);
    await using((opened) => opened.cosign(tree(9).request(5n)));
    putBack();
    await using(expectRemembers);
    expect(Object.values(paths).map((path) => storedSize(path))).toEqual([12, 12]);
  });

  test.each([
    ['no ledger', () => undefined],
    ['an empty ledger', memoryStore],
  ])('refuses a store that has had a ledger, and comes with %s', async (_, ledger) => {
    const { paths, using } = inFiles();
    await using((opened) => opened.cosign(tree(9).request()), { create: true });
    const store = sqliteStore(paths.store);
    await expect(open({ store, ledger: ledger() })).rejects.toThrow(/ledger/);
    await store.close();
    await using(expectRemembers);
  });

  test('never starts afresh from an empty store beside a ledger that has signed', async () => {
    const { paths, using } = inFiles();
    await using((opened) => opened.cosign(tree(9).request()), { create: true });
    const ledger = sqliteStore(paths.ledger);
    const afresh = open({ store: memoryStore(), ledger }).then((opened) => opened.cosign(fork(7).request()));
    await expect(afresh).rejects.toMatchObject({
      code: expect.stringMatching(/conflict|unavailable|held|config/),
    });
    await ledger.close();
    await using(expectRemembers);
  });
});
