// A state in PostgreSQL with its ledger on a second server.

import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { createCosigner, postgresStore } from '../../src/index.ts';
import { memorySigner } from '../../src/testing.ts';
import {
  admin,
  ADMIN,
  examineLedger,
  expectLogged,
  expectRefused,
  expectRemembers,
  expectServes,
  expectSigned,
  expectStopped,
  expectUnavailable,
  fork,
  latest,
  listed,
  LOGS,
  metric,
  NAME,
  ORIGIN,
  OTHER,
  removeDatabase,
  settled,
  storedSize,
  tree,
  usedWitness,
} from '../state/helpers.js';
import { fileCluster, PASSWORD, SECRET, sql, testCluster } from './cluster.js';
import { proxy } from './proxy.js';
import {
  copyTables,
  dropTables,
  firstInstance,
  joined,
  laggingStandby,
  tablesOf,
  withoutPassword,
} from './sites.js';

const [cluster, second] = [fileCluster(), fileCluster()];
const COPIES = ['state', 'ledger'];

const databases = async () => ({ state: await cluster.database(), ledger: await second.database() });

async function sizeIn(url, origin = ORIGIN) {
  const [row] = await sql(url, `SELECT size FROM cosigner_heads WHERE origin = '${origin}'`);
  return row && Number(row.size);
}

describe.each(COPIES)('when the %s goes back', (copy) => {
  test('at rest, the next start repairs it', async () => {
    const urls = await databases();
    const w = await firstInstance(urls);
    await w.sign(tree(5));
    const putBack = await copyTables(urls[copy]);
    await w.sign(tree(6), 5n);
    await w.sign(tree(9), 6n);
    await putBack();
    const server = await w.serve();
    expect(await sizeIn(urls[copy])).toBe(9);
    await expectLogged(server, { level: 'warn', msg: 'repaired', copy, heads: 1 });
    await expectServes(server);
  });

  test('under two instances, the one that saw nothing of it repairs every log, and both go on', async () => {
    const urls = await databases();
    const a = await firstInstance(urls);
    const [signer, idle] = [await a.serve(), await (await joined(a)).serve()];
    await expectSigned(signer, tree(5));
    const putBack = await copyTables(urls[copy]);
    await expectSigned(signer, tree(6), 5n);
    await expectSigned(signer, tree(9), 6n);
    await expectSigned(signer, tree(9, OTHER));
    await putBack();
    await expectServes(idle);
    expect(await sizeIn(urls[copy], OTHER)).toBe(9);
    await expectServes(signer, 12);
    await expectServes(signer, 9, OTHER);
  });

  test('createCosigner repairs it', async () => {
    const urls = await databases();
    const [store, ledger] = await Promise.all(
      COPIES.map((name) => postgresStore(urls[name], { create: true })),
    );
    const opened = await createCosigner({
      name: NAME,
      keys: [memorySigner('ed25519')],
      logs: LOGS,
      store,
      ledger,
    });
    try {
      await opened.cosign(tree(5).request());
      const putBack = await copyTables(urls[copy]);
      await opened.cosign(tree(9).request(5n));
      await putBack();
      await expectRemembers(opened);
      expect(await sizeIn(urls[copy])).toBe(12);
    } finally {
      await opened.close();
    }
  });

  test('by the promotion of a lagging standby, nothing is lost, though the signer died with the primary', async () => {
    const primary = await testCluster();
    const link = await proxy(await primary.database());
    const a = await firstInstance({ ...(await databases()), [copy]: link.url });
    const b = await joined(a);
    const [signer, survivor] = [await a.serve(), await b.serve()];
    await expectSigned(signer, tree(5));
    const promote = await laggingStandby(primary);
    const lines = await expectSigned(signer, tree(9), 5n);
    await expectSigned(signer, tree(9, OTHER));
    await Promise.all([signer.stop('SIGKILL'), primary.crash()]);
    expectUnavailable(await survivor.add(fork(7).request(5n)));

    link.port = (await promote()).port;
    expect((await settled(survivor, fork(7).request(5n))).status).toBe(409);
    expect(await sizeIn(link.url, OTHER)).toBe(9);
    expect(await latest(survivor)).toEqual({ status: 200, body: tree(9).checkpoint() + lines });
    await expectServes(survivor);
    await expectServes(await a.serve(), 9, OTHER);
  });
});

test('of two instances that are offered the two sides of a fork, one signs, and both copies have its tree', async () => {
  const urls = await databases();
  const a = await firstInstance(urls);
  const servers = [await a.serve(), await (await joined(a)).serve()];
  let log = tree(0);
  for (let round = 0; round < 30; round++) {
    const sides = ['left', 'right'].map((leaf) => log.fork().append(leaf));
    const replies = await Promise.all(servers.map((server, i) => server.add(sides[i].request(log.size))));
    const statuses = replies.map(({ status }) => status);
    expect(statuses.toSorted()).toEqual([200, 409]);
    log = sides[statuses.indexOf(200)];
  }
  for (const copy of COPIES)
    expect(await sql(urls[copy], 'SELECT root FROM cosigner_heads')).toEqual([
      { root: Buffer.from(log.hash()) },
    ]);
  expect(servers.flatMap(({ entries }) => entries).filter(({ msg }) => msg === 'repaired')).toEqual([]);
});

test('a ledger whose server is down is an outage, even for a recovery, and heals by itself', async () => {
  const own = await testCluster();
  const w = await firstInstance({ state: await cluster.database(), ledger: await own.database(), ...ADMIN });
  const server = await w.serve();
  await expectSigned(server, tree(9));
  await own.crash();
  expectUnavailable(await server.add(tree(12).request(9n)));
  expectUnavailable(await latest(server));
  const ready = await admin(server, '/readyz');
  expect(ready).toEqual({ status: 503, body: expect.stringMatching(/^ledger: (?!ok)/m) });
  expect(await metric(server, 'cosigner_ledger_readable')).toBe(0);
  const recovery = await w.run(['state', 'recover', '--accept']);
  expectRefused(recovery, 3, /ledger/);
  const { code, said } = await examineLedger(w);
  expect([code, said]).toEqual([3, expect.stringMatching(/^fail/m)]);
  expect(ready.body + recovery.stderr + said + server.output.stderr).not.toContain(SECRET);

  // The state took size 12 during the outage, and the ledger now confirms it.
  await own.start();
  await expectServes(server, 12);
  expect(await admin(server, '/readyz')).toEqual({
    status: 200,
    body: expect.stringMatching(/^ledger: ok/m),
  });
});

test.each([[['state']], [['ledger']], [COPIES]])(
  'a silent %j gives 503 after one deadline for each, and heals',
  async (silent) => {
    const urls = await databases();
    const links = await Promise.all(silent.map((copy) => proxy(urls[copy])));
    for (const [at, copy] of silent.entries()) urls[copy] = links[at].url;
    const server = await (await firstInstance({ ...urls, ...ADMIN })).serve();
    await expectSigned(server, tree(9));
    for (const link of links) link.hung = true;
    // Probes and requests keep coming, so that a backlog would show.
    const waits = [];
    for (let second = 0; second < 12; second++) {
      const start = performance.now();
      for (const reply of [admin(server, '/readyz'), server.add(tree(1, OTHER).request())])
        waits.push(reply.then(expectUnavailable).then(() => performance.now() - start));
      await sleep(1000);
    }
    expect(Math.max(...(await Promise.all(waits)))).toBeLessThan(5000 * silent.length + 3000);
    for (const link of links) link.hung = false;
    await expectServes(server);
  },
);

test.each([
  ['before', /FOR UPDATE/],
  ['after', /COMMIT/],
])("a connection that is lost %s the ledger's commit lets no signature out", async (_, statement) => {
  const urls = await databases();
  const link = await proxy(urls.ledger);
  const server = await (await firstInstance({ ...urls, ledger: link.url })).serve();
  await expectSigned(server, tree(5));
  link.onSend = (text) => (statement.test(text) ? 'lose reply' : undefined);
  expectUnavailable(await server.add(tree(9).request(5n)));
  link.onSend = undefined;
  await expectServes(server);
  expect(await sizeIn(urls.ledger)).toBe(12);
});

test('an emptied state comes back with "state restore", and a running instance goes on', async () => {
  const urls = await databases();
  const a = await firstInstance(urls);
  const server = await (await joined(a)).serve();
  await a.sign(tree(9));
  await dropTables(urls.state);
  expectUnavailable(await server.add(fork(7).request()));
  await expectStopped(a, /state restore/);
  expectRefused(await a.run(['init']), 3);
  await a.must(['state', 'restore']);
  await expectServes(server);
  await a.must(['state', 'restore']);
  await a.using((opened) => expectRemembers(opened, 12));
});

test('an emptied ledger is not made afresh, and its recovery holds every log on every instance', async () => {
  const urls = await databases();
  const a = await firstInstance(urls);
  const server = await (await joined(a)).serve();
  const nine = await a.sign(tree(9));
  await dropTables(urls.ledger);
  expectUnavailable(await server.add(tree(12).request(9n)));
  for (const args of [['serve'], ['init'], ['init', '--join']]) expectRefused(await a.run(args), 3, /ledger/);
  expect(await tablesOf(urls.ledger)).toEqual([]);
  await a.must(['state', 'recover', '--accept']);
  expect(await listed(a)).toMatchObject({ [ORIGIN]: '9 held' });
  await a.must(['state', 'recover', a.write('nine', nine)]);
  await expectServes(server);
  expectUnavailable(await server.add(tree(1, OTHER).request()));
});

test('a state that is given a ledger signs on no instance whose config lacks it', async () => {
  const { state, ledger } = await databases();
  const a = await firstInstance({ state });
  const b = await joined(a);
  expect(await examineLedger(a)).toEqual({ code: 0, said: expect.stringMatching(/^warn/) });
  const server = await b.serve();
  await expectSigned(server, tree(9));

  writeFileSync(a.path('password'), PASSWORD, { mode: 0o600 });
  a.configure({ ledgerPasswordFile: 'password' });
  await a.must(['state', 'ledger', withoutPassword(ledger)]);
  expect(a.settings().ledger).toBe(withoutPassword(ledger));
  expect(await sizeIn(ledger)).toBe(9);
  expectUnavailable(await server.add(tree(12).request(9n)));
  await server.stop();
  b.configure({ ledger });
  await b.using(expectRemembers);
  await a.using((opened) => expectRemembers(opened, 12));
});

test.each([
  ['a second server', () => second, 0, /^ok/],
  ["the state's server", () => cluster, 1, /^warn .*server/m],
])('doctor and the metrics show a ledger on %s, and not its password', async (_, server, shares, finding) => {
  const urls = { state: await cluster.database(), ledger: await server().database() };
  const w = await firstInstance({ ...urls, ...ADMIN });
  const { code, said } = await examineLedger(w);
  expect([code, said]).toEqual([0, expect.stringMatching(finding)]);
  const running = await w.serve();
  expect(await metric(running, 'cosigner_ledger_shares_storage')).toBe(shares);
  const { body } = await admin(running, '/metrics');
  expect(body).toMatch(new RegExp(`^cosigner_ledger_info\\{place=".*${server().port}`, 'm'));
  const headers = await Promise.all(COPIES.map((copy) => sql(urls[copy], 'SELECT * FROM cosigner_header')));
  expect(said + body + running.output.stderr + JSON.stringify(headers)).not.toContain(SECRET);
});

test('a SQLite state is repaired and restored from a ledger in PostgreSQL', async () => {
  const { w, putBack } = await usedWitness();
  writeFileSync(w.path('password'), PASSWORD, { mode: 0o600 });
  w.configure({ ledgerPasswordFile: 'password' });
  await w.must(['state', 'ledger', withoutPassword(await second.database())]);
  putBack.state();
  await w.using(expectRemembers);
  removeDatabase(w.place('state'));
  await w.must(['state', 'restore']);
  await w.using((opened) => expectRemembers(opened, 12));
});

test('a state moves into PostgreSQL and back, and each move first repairs it from its ledger', async () => {
  const { w, putBack } = await usedWitness();
  const urls = await databases();
  for (const name of ['statePasswordFile', 'ledgerPasswordFile']) w.configure({ [name]: 'password' });
  writeFileSync(w.path('password'), PASSWORD, { mode: 0o600 });
  putBack.state();
  w.configure(urls);
  await w.must(['state', 'import', '--from', 'sqlite', 'state.db']);
  const putTablesBack = await copyTables(urls.state);
  await w.using(expectRemembers);
  expect(await sizeIn(urls.ledger)).toBe(12);

  await putTablesBack();
  w.configure({ state: 'back.db', ledger: 'second.db' });
  await w.must(['state', 'import', '--from', 'postgres', withoutPassword(urls.state)]);
  await w.using((opened) => expectRemembers(opened, 12));
  expect([storedSize(w.place('ledger')), await sizeIn(urls.ledger)]).toEqual([15, 12]);
});
