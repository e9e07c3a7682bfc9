// The journal of several instances on one state and one ledger, and the commands that read it or move its copies.

import { describe, expect, test } from 'vitest';
import {
  expectRefused,
  expectServes,
  expectSigned,
  expectUnavailable,
  fork,
  listed,
  ORIGIN,
  OTHER,
  removeDatabase,
  tree,
} from '../state/helpers.js';
import { fileCluster, PASSWORD, sql } from './cluster.js';
import { copyTables, dropTables, firstInstance, joined, withoutPassword } from './sites.js';

const cluster = fileCluster();
const COPIES = ['state', 'ledger'];

const databases = async () => ({ state: await cluster.database(), ledger: await cluster.database() });
const alarmsOf = (...servers) =>
  servers.flatMap(({ entries }) => entries).filter(({ level }) => level !== 'info');
const rowsOf = (url) =>
  Promise.all(['journal', 'heads'].map((table) => sql(url, `TABLE cosigner_${table} ORDER BY 1`)));

async function history(w, ...args) {
  const { stdout } = await w.must(['history', '--json', ...args]);
  return stdout.match(/.+/g).map((line) => JSON.parse(line));
}

test.each([
  ['the default', {}],
  ['a tiny', { journal: { keep: 2 }, anchor: { everySeconds: 0 } }],
])('two busy instances with %s journal.keep refuse nothing and raise no alarm', async (_, settings) => {
  const [urls, rounds] = [await databases(), 40];
  const logs = Array.from({ length: 8 }, (_, i) => tree(0, `log.example/${i}`));
  const entries = logs.map(({ origin, vkey }) => ({ origin, keys: [vkey] }));
  const a = await firstInstance({ ...urls, ...settings, logs: entries });
  const b = await joined(a);
  const servers = await Promise.all([a.serve(), b.serve()]);
  const grow = async (log, turn) => {
    for (let round = 0; round < rounds; round++)
      await expectSigned(servers[turn++ % 2], log.append('leaf'), log.size - 1n);
  };
  const [checked] = await Promise.all([a.run(['history', 'check']), ...logs.map(grow)]);
  expect(checked.code, checked.stdout + checked.stderr).toBe(0);
  await Promise.all(servers.map((server) => server.stop()));
  expect(alarmsOf(...servers)).toEqual([]);
  expect(await rowsOf(urls.ledger)).toEqual(await rowsOf(urls.state));
  await b.must(['history', 'check']);

  const kept = (await history(b)).filter(({ kind }) => kind === 'signed');
  const logged = servers.flatMap((server) => server.entries).filter(({ msg }) => msg === 'signed');
  const named = ({ index, origin, size, root }) => ({ index, origin, size, root });
  expect(logged).toHaveLength(rounds * logs.length);
  expect(kept.map(named)).toEqual(
    logged
      .map(named)
      .sort((x, y) => x.index - y.index)
      .slice(-kept.length),
  );
  if (settings.journal) expect(kept.length).toBeLessThan(30);
  else expect(kept).toHaveLength(logged.length);
});

test('an instance that was off while its anchored entry was pruned goes on, and so does a copy from then', async () => {
  const urls = await databases();
  const a = await firstInstance({ ...urls, journal: { keep: 2 }, anchor: { everySeconds: 0 } });
  const b = await joined(a);
  await b.sign(tree(1));
  const putBack = [await copyTables(urls.state), await copyTables(urls.ledger)];
  await a.using(async (opened) => {
    for (let size = 2; size <= 9; size++) await opened.cosign(tree(size).request(BigInt(size - 1)));
  });
  expect((await history(a, '--origin', ORIGIN)).map(({ size }) => size)).toEqual(['8', '9']);
  const server = await b.serve();
  for (const [at, restore] of putBack.entries()) {
    await restore();
    await expectServes(server, 9 + 3 * at);
    expect(await rowsOf(urls.ledger)).toEqual(await rowsOf(urls.state));
  }
  expect(alarmsOf(server).filter(({ msg }) => msg === 'repaired')).toMatchObject(
    COPIES.map((copy) => ({ copy })),
  );
});

describe.each(COPIES)('when only some tables of the %s go back', (copy) => {
  test.each(['header', 'heads', 'journal', 'header heads', 'header journal', 'heads journal'])(
    'the other copy mends them under a running instance: %s',
    async (names) => {
      const urls = await databases();
      const w = await firstInstance(urls);
      await w.using(async (opened) => {
        await opened.cosign(tree(5).request());
        const putBack = await copyTables(urls[copy]);
        await opened.cosign(tree(9).request(5n));
        await opened.cosign(tree(9, OTHER).request());
        await putBack(names.split(' ').map((name) => `cosigner_${name}`));
        await expect(opened.cosign(fork(7).request(5n))).rejects.toMatchObject({
          code: 'conflict',
          size: 9n,
        });
        await opened.cosign(tree(12).request(9n));
      });
      await w.sign(tree(12, OTHER), 9n);
      const rows = await rowsOf(urls.state);
      expect(rows[0].filter(({ kind }) => kind === 'signed')).toHaveLength(5);
      expect(await rowsOf(urls.ledger)).toEqual(rows);
    },
  );
});

test('a state without its journal table signs nothing, and is restored once the other tables are dropped', async () => {
  const urls = await databases();
  const w = await firstInstance(urls);
  await w.sign(tree(9));
  await sql(urls.state, 'DROP TABLE cosigner_journal');
  expectRefused(
    await w.run(['cosign'], { input: tree(12).request(9n) }),
    3,
    /the store is .*cosigner_journal/,
  );
  await dropTables(urls.state);
  await w.must(['state', 'restore']);
  await w.sign(tree(12), 9n);
  expect(await rowsOf(urls.state)).toEqual(await rowsOf(urls.ledger));
});

test('"history check" looks up cosignatures of any instance, and names the copy with an altered entry', async () => {
  const urls = await databases();
  const a = await firstInstance(urls);
  const b = await joined(a);
  const five = b.write('five', await a.sign(tree(5)));
  await b.sign(tree(9), 5n);
  const [{ index }] = await history(b, '--origin', ORIGIN);
  expect((await b.must(['history', 'check', five])).stdout).toContain(`signed in entry ${index},`);
  expect(await history(a, '--after', String(index))).toMatchObject([{ kind: 'signed', size: '9' }]);

  await sql(urls.ledger, `UPDATE cosigner_journal SET size = 6 WHERE number = ${index}`);
  const { code, stdout } = await a.run(['history', 'check']);
  expect([code, stdout.match(/^FAULT \w+/gm)]).toEqual([1, ['FAULT ledger']]);
});

test.each(['the same', 'another'])(
  '"state ledger --lost" fills %s database and holds no log, and no instance signs without it',
  async (where) => {
    const urls = await databases();
    const a = await firstInstance(urls);
    const b = await joined(a);
    const server = await b.serve();
    await expectSigned(server, tree(9));
    const next = where === 'another' ? await cluster.database() : urls.ledger;
    const replace = () =>
      a.run(['state', 'ledger', withoutPassword(next), '--lost'], { env: { PGPASSWORD: PASSWORD } });
    expectRefused(await replace(), 2, /is not lost/);
    await dropTables(urls.ledger);
    const replaced = await replace();
    expect(replaced.code, replaced.stderr).toBe(0);
    a.configure({ ledger: next });
    expect(await listed(a)).toMatchObject({ [ORIGIN]: '9 active' });
    if (where === 'another') expectUnavailable(await server.add(tree(12).request(9n)));
    b.configure({ ledger: next });
    await expectServes(where === 'another' ? await b.serve() : server);
    expect(await rowsOf(next)).toEqual(await rowsOf(urls.state));
  },
);

test('"state ledger --lost" on an idle instance does not excuse a restore that the anchor of another shows', async () => {
  const urls = await databases();
  const a = await firstInstance(urls);
  const b = await joined(a);
  await a.sign(tree(5));
  const putBack = await copyTables(urls.state);
  await b.sign(tree(9), 5n);
  await Promise.all([putBack(), dropTables(urls.ledger)]);
  const replace = (w) =>
    w.run(['state', 'ledger', withoutPassword(urls.ledger), '--lost'], { env: { PGPASSWORD: PASSWORD } });
  expectRefused(await replace(b), 3, /older than its anchor/);
  expect((await replace(a)).code).toBe(0);
  a.configure(urls);
  for (const w of [b, a])
    expectRefused(await w.run(['cosign'], { input: fork(7).request(5n) }), 3, /older than its anchor/);
});

test('"state anchor" moves the anchor of one instance, and the other keeps its own after a restart', async () => {
  const urls = await databases();
  const a = await firstInstance(urls);
  const b = await joined(a);
  await b.using(async (running) => {
    await running.cosign(tree(5).request());
    await a.must(['state', 'anchor', 'moved.db']);
    await expect(running.cosign(tree(6).request(5n))).rejects.toThrow('until it is restarted');
  });
  await b.sign(tree(2, OTHER));

  removeDatabase(a.path('moved.db'));
  await a.must(['state', 'anchor', 'new.db', '--lost']);
  await a.sign(tree(3, OTHER), 2n);
  const putBack = [await copyTables(urls.state), await copyTables(urls.ledger)];
  await b.sign(tree(4, OTHER), 3n);
  for (const restore of putBack) await restore();
  expectRefused(await b.run(['cosign'], { input: tree(3, OTHER).request(3n) }), 3, /older than its anchor/);
});
