// `state ledger`, `state restore`, and moves of a state that has a ledger.

import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import {
  contents,
  expectRefused,
  expectRemembers,
  expectServes,
  expectStopped,
  expectUnavailable,
  fork,
  listed,
  ORIGIN,
  OTHER,
  rawCopy,
  removeDatabase,
  storedSize,
  tree,
  usedWitness,
  witness,
} from './helpers.js';

const setAside = (w) =>
  readdirSync(w.dir).filter((name) => /^state\.db\.replaced-.*(?<!-wal|-shm)$/.test(name));

describe('state ledger', () => {
  test('gives a state its first ledger, which repairs even a copy from before', async () => {
    const w = await witness({ args: ['--ledger', 'none'] });
    await w.sign(tree(5));
    const putBack = rawCopy(w.place('state'));
    await w.sign(tree(9), 5n);
    await w.must(['state', 'ledger', 'first.db']);
    expect(w.place('ledger')).toBe(w.path('first.db'));
    expect(storedSize(w.path('first.db'))).toBe(9);
    putBack();
    await w.using(expectRemembers);
  });

  test.each(['second.db', 'none'])(
    '%s repairs from the old ledger, which never serves again',
    async (place) => {
      const { w, putBack } = await usedWitness();
      const { ledger } = w.settings();
      const putOthersBack = rawCopy(w.place('state'), w.path('anchor.db'));
      putBack.state();
      await w.must(['state', 'ledger', place]);
      expect(w.place('ledger')).toBe(w.path(place));
      await w.using(expectRemembers);
      expect(existsSync(w.path(place)) && storedSize(w.path(place))).toBe(place !== 'none' && 12);
      expect(storedSize(w.path(ledger))).toBe(9);

      w.configure({ ledger });
      putOthersBack();
      const stale = await w.run(['cosign'], { input: tree(9).append('x').request(9n) });
      expect(stale.code, stale.stdout).toBeGreaterThan(1);
    },
  );

  test('stops a running server from signing with the old ledger, until its restart', async () => {
    const { w } = await usedWitness();
    const server = await w.serve();
    await w.must(['state', 'ledger', 'second.db']);
    expectUnavailable(await server.add(tree(12).request(9n)));
    await server.stop();
    await w.using(expectRemembers);
  });

  test("overwrites neither the state, a backup nor another's ledger", async () => {
    const { w } = await usedWitness();
    const stranger = (await usedWitness()).w;
    await w.must(['state', 'backup', 'backup.db']);
    const { ledger } = w.settings();
    for (const path of [w.place('state'), w.path('backup.db'), stranger.place('ledger')]) {
      const before = contents(path)[1];
      expect((await w.run(['state', 'ledger', path])).code, path).toBeGreaterThan(0);
      expect(contents(path)[1]).toEqual(before);
    }
    expect(w.settings().ledger).toBe(ledger);
    for (const each of [w, stranger]) await each.using(expectRemembers);
  });

  test.each(['none', 'second.db'])('is needed: "%s" in the config alone drops no ledger', async (place) => {
    const { w } = await usedWitness();
    const { ledger } = w.settings();
    w.configure({ ledger: place });
    await w.run(['init']);
    const refused = await w.run(['cosign'], { input: tree(12).request(9n) });
    expect(refused.code).toBeGreaterThan(1);
    expect(refused.stderr).toMatch(/ledger/);
    w.configure({ ledger });
    await w.using(expectRemembers);
  });
});

describe('state restore', () => {
  test('is named when the state is lost, and brings it back with no log held', async () => {
    const { w, nine } = await usedWitness();
    removeDatabase(w.place('state'));
    expectRefused(await w.run(['serve']), 3, /state restore/);
    for (const args of [['init'], ['init', '--unused-key']]) expectRefused(await w.run(args), 3);
    await w.must(['state', 'restore']);
    expect(await listed(w)).toEqual({ [ORIGIN]: '9 active', [OTHER]: 'null active' });
    expect(await w.using((opened) => opened.latest(ORIGIN))).toBe(nine);
    await w.using(expectRemembers);
  });

  test('sets a corrupt state aside, and keeps it through a second restore', async () => {
    const { w } = await usedWitness();
    const rubble = 'not a database'.repeat(500);
    w.write('state.db', rubble);
    expectRefused(await w.run(['serve']), 3, /state restore/);
    await w.must(['state', 'restore']);
    const [aside] = setAside(w);
    await w.must(['state', 'restore']);
    expect(readFileSync(w.path(aside), 'utf8')).toBe(rubble);
    await w.using(expectRemembers);
  });

  test('takes the evidence from a backup, and the trees from the ledger', async () => {
    const w = await witness();
    await w.sign(tree(6));
    await expect(w.sign(fork(6), 6n)).rejects.toMatchObject({ code: 'inconsistent' });
    await w.must(['state', 'backup', 'backup.db']);
    await w.sign(tree(9), 6n);
    removeDatabase(w.place('state'));
    await w.must(['state', 'restore', 'backup.db']);
    const { forks } = JSON.parse((await w.must(['evidence', '--json'])).stdout);
    expect(forks).toMatchObject([{ offered: fork(6).checkpoint() }]);
    await w.using(expectRemembers);
  });

  test('keeps what only the old state has, when the ledger and the backup are behind', async () => {
    const { w, putBack } = await usedWitness();
    await w.must(['state', 'backup', 'backup.db']);
    await w.sign(tree(12), 9n);
    putBack.ledger();
    await w.must(['state', 'restore', 'backup.db']);
    await w.using((opened) => expectRemembers(opened, 12));
  });

  test('refuses a result that is behind the anchor, and learns from a backup what a recovery then holds', async () => {
    const { w, putBack } = await usedWitness();
    await w.must(['state', 'backup', 'backup.db']);
    removeDatabase(w.place('state'));
    putBack.ledger();
    expectRefused(await w.run(['state', 'restore']), 3, /anchor/);
    await expectStopped(w);
    expectRefused(await w.run(['state', 'restore', 'backup.db']), 3, /state recover --accept/);
    await w.must(['state', 'recover', '--accept']);
    expect(await listed(w)).toMatchObject({ [ORIGIN]: '9 held' });
  });

  test("refuses another state's backup, and changes nothing", async () => {
    const { w } = await usedWitness();
    const stranger = await witness();
    for (const size of [7, 8, 9, 10]) await stranger.sign(fork(size), size === 7 ? 0n : BigInt(size - 1));
    await stranger.must(['state', 'backup', 'backup.db']);
    expect((await w.run(['state', 'restore', stranger.path('backup.db')])).code).toBeGreaterThan(0);
    expect(setAside(w)).toEqual([]);
    await w.using(expectRemembers);
  });

  test('refuses without a ledger, and names the recovery', async () => {
    const w = await witness({ args: ['--ledger', 'none'] });
    await w.must(['state', 'backup', 'backup.db']);
    await w.sign(tree(9));
    const refused = await w.run(['state', 'restore', 'backup.db']);
    expect(refused.code).toBeGreaterThan(0);
    expect(refused.stderr).toMatch(/state recover --accept/);
    await w.using(expectRemembers);
  });

  test('lifts no hold', async () => {
    const { w } = await usedWitness();
    await w.must(['state', 'backup', 'backup.db']);
    await w.must(['state', 'recover', '--accept']);
    removeDatabase(w.place('state'));
    await w.must(['state', 'restore', 'backup.db']);
    await expectStopped(w, /held/);
  });

  test('brings back the state of a running server, which goes on', async () => {
    const { w } = await usedWitness();
    const server = await w.serve();
    removeDatabase(w.place('state'));
    expectUnavailable(await server.add(fork(7).request()));
    await w.must(['state', 'restore']);
    await expectServes(server);
    await server.stop();
    expect(storedSize(w.place('state'))).toBe(12);
  });
});

describe('a move', () => {
  const MOVE = ['state', 'import', '--from', 'sqlite', 'state.db'];

  test.each([
    ['another ledger', { ledger: 'second.db' }],
    ['the same place for its ledger', {}],
  ])('to a config with %s first repairs its source, and its copy is repaired too', async (_, changes) => {
    const { w, putBack } = await usedWitness();
    const before = w.settings();
    const putAnchorBack = rawCopy(w.path('anchor.db'));
    putBack.state();
    w.configure({ state: 'moved.db', ...changes });
    await w.must(MOVE);
    const putCopyBack = rawCopy(w.path('moved.db'));
    await w.using(expectRemembers);
    putCopyBack();
    await w.using((opened) => expectRemembers(opened, 12));

    // The source as it was before its mark signs nothing that the copy's trees rule out.
    w.configure(before);
    putBack.state();
    putAnchorBack();
    const stale = await w.run(['cosign'], { input: tree(9).append('x').request(9n) });
    expect([stale.code > 0, stale.stdout]).toEqual([true, '']);
  });

  test('to a config with no ledger retires the old one', async () => {
    const { w, putBack } = await usedWitness();
    const before = w.settings();
    const putAnchorBack = rawCopy(w.path('anchor.db'));
    w.configure({ state: 'moved.db', ledger: 'none' });
    await w.must(MOVE);
    await w.using(expectRemembers);
    w.configure(before);
    putBack.state();
    putAnchorBack();
    await expectStopped(w);
  });

  test('that is only rehearsed leaves the source and its ledger in use', async () => {
    const { w } = await usedWitness();
    const before = w.settings();
    w.configure({ state: 'moved.db', ledger: 'second.db' });
    await w.must([...MOVE, '--dry-run']);
    expect(['moved.db', 'second.db'].map(w.path).filter(existsSync)).toEqual([]);
    w.configure(before);
    await w.using(expectRemembers);
  });
});
