// A ledger that is full, missing or another's stops all signing, and the operator is told.

import { execFileSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { tempDir } from '../support/temp.js';
import {
  admin,
  ADMIN,
  contents,
  examineLedger,
  expectRefused,
  expectRemembers,
  expectServes,
  expectSigned,
  expectStopped,
  expectUnavailable,
  fork,
  latest,
  listed,
  metric,
  NAME,
  ORIGIN,
  removeDatabase,
  renameDatabase,
  settled,
  storedSize,
  tree,
  usedWitness,
  withDatabase,
  witness,
} from './helpers.js';

const limitFileSize = ({ child }, bytes) =>
  execFileSync('prlimit', [`--pid=${child.pid}`, `--fsize=${bytes}:`]);

/** A limit on the size of files is the same for all. This makes one journal long, so that it alone meets it. */
function lengthenJournal(path) {
  withDatabase(path, (db) => {
    for (let i = 0; i < 50; i++)
      db.exec('UPDATE heads SET time = time + 1; UPDATE heads SET time = time - 1');
  });
  return statSync(`${path}-wal`).size;
}

/** A witness whose ledger is in a folder of its own. */
async function onVolume() {
  const volume = join(tempDir(), 'volume');
  mkdirSync(volume);
  return { volume, ...(await usedWitness({ args: ['--ledger', join(volume, 'ledger.db')] })) };
}

test('a full ledger lets no signature out, even one that the state holds, and then heals', async () => {
  const w = await witness({ config: ADMIN });
  const server = await w.serve();
  await expectSigned(server, tree(5));
  limitFileSize(server, lengthenJournal(w.place('ledger')));
  expectUnavailable(await server.add(tree(9).request(5n)));
  expect(['state', 'ledger'].map((copy) => storedSize(w.place(copy)))).toEqual([9, 5]);
  expectUnavailable(await server.add(tree(9).request(9n)));
  expectUnavailable(await server.add(fork(7).request(5n)));
  expectUnavailable(await latest(server));
  expect(await admin(server, '/readyz')).toEqual({
    status: 503,
    body: expect.stringMatching(/^ledger: (?!ok)/m),
  });

  limitFileSize(server, 'unlimited');
  expect(await admin(server, '/readyz')).toEqual({
    status: 200,
    body: expect.stringMatching(/^ledger: ok/m),
  });
  await expectServes(server);
  expect(storedSize(w.place('ledger'))).toBe(12);
});

test('a ledger that vanishes under a running server gives 503 until it is back', async () => {
  const { w } = await usedWitness({ config: ADMIN });
  const server = await w.serve();
  expect(await metric(server, 'cosigner_ledger_readable')).toBe(1);
  renameDatabase(w.place('ledger'), w.path('away.db'));
  expectUnavailable(await server.add(tree(12).request(9n)));
  expectUnavailable(await latest(server));
  expect(await admin(server, '/readyz')).toEqual({
    status: 503,
    body: expect.stringMatching(/^ledger: (?!ok)/m),
  });
  expect(await metric(server, 'cosigner_ledger_readable')).toBe(0);
  expect(existsSync(w.place('ledger'))).toBe(false);

  renameDatabase(w.path('away.db'), w.place('ledger'));
  // The state took that tree while the ledger was away, and its signature leaves only now.
  expect((await settled(server, tree(12).request(12n))).status).toBe(200);
  expect(await metric(server, 'cosigner_ledger_readable')).toBe(1);
  await expectServes(server, 12);
});

describe('a missing ledger', () => {
  test('is never made afresh, and needs nothing but to be put back', async () => {
    const { w } = await usedWitness();
    renameDatabase(w.place('ledger'), w.path('away.db'));
    expectRefused(await w.run(['serve']), 3, /ledger.*state recover --accept/);
    for (const args of [['init'], ['state', 'restore'], ['state', 'ledger', 'none']])
      expectRefused(await w.run(args), 3, /ledger/);
    expect(await examineLedger(w)).toEqual({ code: 3, said: expect.stringMatching(/^fail/m) });
    expect(existsSync(w.place('ledger'))).toBe(false);
    renameDatabase(w.path('away.db'), w.place('ledger'));
    await w.using(expectRemembers);
  });

  test.each([
    ['gone', (w) => removeDatabase(w.place('ledger'))],
    ['corrupt', (w) => w.write(w.place('ledger'), 'not a database'.repeat(500))],
  ])('that is %s for good takes a recovery, which holds every log', async (_, lose) => {
    const { w, nine } = await usedWitness();
    lose(w);
    await expectStopped(w, /ledger/);
    await w.must(['state', 'recover', '--accept']);
    await expectStopped(w, /held/);
    await w.must(['state', 'recover', w.write('nine', nine)]);
    await w.using(expectRemembers);
    expect(storedSize(w.place('ledger'))).toBe(12);
  });

  test('whose folder is missing too is an outage, even for a recovery', async () => {
    const { w, volume } = await onVolume();
    renameSync(volume, `${volume}.unmounted`);
    for (const args of [['serve'], ['init'], ['state', 'recover', '--accept']])
      expectRefused(await w.run(args), 3, /ledger/);
    expect(existsSync(volume)).toBe(false);
    renameSync(`${volume}.unmounted`, volume);
    await w.using(expectRemembers);
  });

  test.each(['new.db', 'none'])(
    'whose place is gone is replaced by a recovery with --ledger %s',
    async (place) => {
      const { w, volume } = await onVolume();
      rmSync(volume, { recursive: true });
      await w.must(['state', 'recover', '--accept', '--ledger', place]);
      expect(await listed(w)).toMatchObject({ [ORIGIN]: '9 held' });
      await w.must(['state', 'release', '--all']);
      await w.using(expectRemembers);
      expect(existsSync(w.path(place)) && storedSize(w.path(place))).toBe(place !== 'none' && 12);
    },
  );
});

test.each([
  ['another name', 'witness.example/w2'],
  ['the same name and another identity', NAME],
])('a ledger with %s is refused, and neither copy changes', async (_, name) => {
  const { w } = await usedWitness();
  const stranger = await witness({ name });
  await stranger.sign(fork(7));
  renameDatabase(w.place('ledger'), w.path('away.db'));
  copyFileSync(stranger.place('ledger'), w.place('ledger'));
  const both = () => ['state', 'ledger'].map((copy) => contents(w.place(copy)));
  const before = both();
  const refused = await w.run(['cosign'], { input: fork(12).request(7n) });
  expect(refused.code).toBeGreaterThan(1);
  expect(refused.stderr).toMatch(/ledger/);
  expect(both()).toEqual(before);
  removeDatabase(w.place('ledger'));
  renameDatabase(w.path('away.db'), w.place('ledger'));
  await w.using(expectRemembers);
});

describe('the operator is told', () => {
  test('where the ledger is, and that it shares the volume of the state', async () => {
    const { w } = await usedWitness({ config: ADMIN });
    const name = basename(w.place('ledger'));
    expect((await w.must(['init'])).stderr).toMatch(/ledger.*volume/is);
    const { code, said } = await examineLedger(w);
    expect([code, said]).toEqual([0, expect.stringMatching(/^warn .*volume/m)]);
    expect(said).toContain(name);

    const server = await w.serve();
    const { body } = await admin(server, '/metrics');
    expect(/^cosigner_ledger_info\{place="(.*)"\} 1$/m.exec(body)?.[1]).toContain(name);
    expect(await metric(server, 'cosigner_ledger_shares_storage')).toBe(1);
    expect((await metric(server, 'cosigner_repairs_total')) ?? 0).toBe(0);
  });

  test('when there is no ledger', async () => {
    const w = await witness({ args: ['--ledger', 'none'], config: ADMIN });
    expect((await w.must(['init'])).stderr).toMatch(/no ledger|ledger.*none/i);
    expect(await examineLedger(w)).toEqual({ code: 0, said: expect.stringMatching(/^warn/) });
    const ready = await admin(await w.serve(), '/readyz');
    expect(ready).toEqual({ status: 200, body: expect.not.stringMatching(/^ledger:/m) });
  });

  test.each(['state', 'ledger'])(
    'by doctor that the %s is behind, which doctor leaves as it is',
    async (copy) => {
      const { w, putBack } = await usedWitness();
      await w.sign(tree(12), 9n);
      const well = await examineLedger(w);
      putBack[copy]();
      const both = () => ['state', 'ledger'].map((name) => contents(w.place(name)));
      const before = both();
      const { code, said } = await examineLedger(w);
      expect(said).not.toBe(well.said);
      expect(code, 'the next start mends it').toBe(0);
      expect(both()).toEqual(before);
    },
  );
});
