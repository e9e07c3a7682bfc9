// The present build finishes a move that release 1.0.0 began.

import { expect, test } from 'vitest';
import { fileCluster } from '../postgres/cluster.js';
import {
  at,
  expectExit,
  fill,
  fork,
  grow,
  interruption,
  KINDS,
  NEW,
  OLD,
  signedTo9,
  STOPPED,
} from './site.js';

const cluster = fileCluster();

test.each([
  ['sqlite', 'sqlite'],
  ['sqlite', 'postgres'],
  ['postgres', 'sqlite'],
])('A move from %s to %s that was killed at any write is finished by running it again.', async (from, to) => {
  const { site: source } = await signedTo9(from === 'sqlite' ? KINDS.file : KINDS.postgres, cluster);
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
    expect(await target.format()).toBe(2);
    if (to === 'sqlite') expect(target.ledgers()).toHaveLength(1);
    for (const build of [NEW, OLD]) expect(await source.offer(build, fork(9))).toBeOneOf(STOPPED);
    await backToUnmoved();
    // Two SQLite states in one folder find the same ledger, which may then repair the old copy.
    expect(await source.offer(NEW, fork(9))).toBeOneOf(from === to ? ['conflict', ...STOPPED] : STOPPED);
    await backToUnmoved();
    expect(await source.offer(OLD, fork(9))).toBeOneOf(STOPPED);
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
    const result = await target.interrupt(OLD, `after ${n}`, move).done;
    if (result.signal !== 'SIGKILL') {
      expectExit(result, 0);
      break;
    }
    const step = `Write ${n}, killed ${interruption(result)}`;
    steps.push(step);
    const asKilled = await source.copyEverything(target.settings.state);
    const started = await at(step, startBoth);
    await at(`${step}, then both sides were started`, finish);
    // A side that started has been upgraded, so the move is also finished from the files as 1.0.0 left them.
    if (started) await asKilled().then(() => at(step, finish));
  }
  // A move halts the copy, marks the source, copies the trees, copies the logs, and starts the copy.
  expect(steps.filter((step) => /commit to (?!anchor)/.test(step)).length).toBeGreaterThanOrEqual(5);
  expect(steps.join()).toContain('anchor.db');
});

test('A state of 1.0.0 moves to PostgreSQL and back into its old file, which 1.0.0 had marked.', async () => {
  const { site } = await signedTo9();
  const url = await cluster.database();
  await site.configure({ state: url }).ok(OLD, ['state', 'import', '--from', 'sqlite', 'state.db']);
  await site.sign(OLD, grow(9, 12));
  await site.configure({ state: 'state.db' }).ok(NEW, ['state', 'import', '--from', 'postgres', url]);
  await site.expectAt(12);
  expect(await site.format()).toBe(2);
});

test('A move does not excuse a format 1 source that was restored.', async () => {
  const { site, backTo5 } = await signedTo9();
  await backTo5();
  site.configure({ state: 'moved.db' });
  expectExit(await site.run(NEW, ['state', 'import', '--from', 'sqlite', 'state.db']), 3, /anchor/);
  expect(await site.offer(NEW, fork(5))).toBeOneOf(STOPPED);
});
