// The present build finishes a move that an earlier release began.

import { expect, test, vi } from 'vitest';
import { fileCluster, PASSWORD } from '../postgres/cluster.js';
import {
  at,
  expectExit,
  fill,
  fork,
  grow,
  interruption,
  kindOf,
  NEW,
  kinds,
  signedTo9,
  STOPPED,
} from './site.js';

const cluster = fileCluster();

test.each([
  [1, 'sqlite', 'postgres'],
  [2, 'sqlite', 'sqlite'],
])(
  'A move of format %i from %s to %s that was killed at any write is finished by running it again.',
  async (format, from, to) => {
    const { site: source } = await signedTo9(kindOf(`file ${format}`), cluster);
    const contents = await fill(source);
    const backToUnmoved = await source.copyState();
    const target = source.variant('target.json', {
      state: to === 'sqlite' ? 'moved.db' : await cluster.database(),
    });
    const move = ['state', 'import', '--from', from, source.settings.state];
    const reset = await source.copyEverything(target.settings.state);

    async function finish() {
      const result = await target.run(NEW, move);
      // A move that lacked only some tidying up counts as done.
      if (result.code !== 0) expectExit(result, 2, /already/);
      expect(await target.contents(NEW)).toEqual(contents);
      await target.expectAt(9);
      expect(await target.format()).toBe(3);
      if (to === 'sqlite') expect(target.ledgers()).toHaveLength(1);
      for (const build of [NEW, source.old]) expect(await source.offer(build, fork(9))).toBeOneOf(STOPPED);
      await backToUnmoved();
      // Two SQLite states in one folder find the same ledger, which may then repair the old copy.
      expect(await source.offer(NEW, fork(9))).toBeOneOf(from === to ? ['conflict', ...STOPPED] : STOPPED);
      await backToUnmoved();
      expect(await source.offer(source.old, fork(9))).toBeOneOf(STOPPED);
    }

    /** A service manager may start the present build on either side before the operator comes back. */
    async function startBoth() {
      const results = [await source.offer(NEW, fork(5)), await target.offer(NEW, fork(5))];
      for (const result of results) expect(result).toBeOneOf(['conflict', ...STOPPED]);
      expect(results).not.toEqual(['conflict', 'conflict']);
      return results.includes('conflict');
    }

    const steps = [];
    for (let n = 1; ; n++) {
      await reset();
      const result = await target.interrupt(source.old, `after ${n}`, move).done;
      if (result.signal !== 'SIGKILL') {
        expectExit(result, 0);
        break;
      }
      const step = `Write ${n}, killed ${interruption(result)}`;
      steps.push(step);
      const asKilled = await source.copyEverything(target.settings.state);
      const started = await at(step, startBoth);
      await at(`${step}, then both sides were started`, finish);
      // A side that started has been upgraded, so the move is also finished from the files as its release left them.
      if (started) await asKilled().then(() => at(step, finish));
    }
    // A move halts the copy, marks the source, copies the trees, copies the logs, and starts the copy.
    expect(steps.filter((step) => /commit to (?!anchor)/.test(step)).length).toBeGreaterThanOrEqual(5);
    expect(steps.join()).toContain('anchor.db');
  },
);

test('A state moves to PostgreSQL and back into its old file, which format 1 had marked.', async () => {
  const { site } = await signedTo9(kindOf('file 1'));
  const url = await cluster.database();
  await site.configure({ state: url }).ok(site.old, ['state', 'import', '--from', 'sqlite', 'state.db']);
  await site.sign(site.old, grow(9, 12));
  await site.configure({ state: 'state.db' }).ok(NEW, ['state', 'import', '--from', 'postgres', url]);
  await site.expectAt(12);
  expect(await site.format()).toBe(3);
});

test.each([
  ['file 1', 'postgres'],
  ['file 2', 'sqlite'],
  ['postgres 2', 'sqlite'],
])('A move of the set-up "%s" to %s works as the first command.', async (name, to) => {
  // The source remembers its ledger's URL without the password.
  vi.stubEnv('PGPASSWORD', PASSWORD);
  const kind = kindOf(name);
  const { site: source } = await signedTo9(kind, cluster);
  const contents = await fill(source);
  const state = to === 'sqlite' ? 'moved.db' : await cluster.database();
  const target = source.variant('target.json', { state });
  const move = ['state', 'import', '--from', kind.inDatabase ? 'postgres' : 'sqlite', source.settings.state];
  await target.ok(NEW, [...move, '--dry-run']);
  expect(await source.format()).toBe(kind.format);
  await target.ok(NEW, move);
  expect(await target.contents(NEW)).toEqual(contents);
  await target.expectAt(9);
  for (const build of [NEW, source.old]) expect(await source.offer(build, fork(9))).toBeOneOf(STOPPED);
});

test.each(kinds('file 1', 'file 2'))(
  'A move does not excuse a source of %s that was restored.',
  async (_, kind) => {
    const { site, bothTo5 } = await signedTo9(kind);
    await bothTo5();
    site.configure({ state: 'moved.db' });
    expectExit(await site.run(NEW, ['state', 'import', '--from', 'sqlite', 'state.db']), 3, /anchor/);
    expect(await site.offer(NEW, fork(5))).toBeOneOf(STOPPED);
  },
);
