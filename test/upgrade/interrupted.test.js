// An upgrade may be killed, or meet another, at any of its writes.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { fileCluster } from '../postgres/cluster.js';
import { tempDir } from '../support/temp.js';
import {
  at,
  expectExit,
  fill,
  fork,
  grow,
  interruption,
  kinds,
  LOG,
  NEW,
  upgraded,
  OTHER,
  signedTo9,
  STOPPED,
} from './site.js';

const cluster = fileCluster();

/** The steps must have reached every place that this kind of set-up writes to. */
function expectAllPlaces(steps, { onToken, inDatabase, ledger }) {
  const said = steps.join('\n');
  expect(said).toContain(inDatabase ? 'a commit to PostgreSQL' : 'a commit to state.db');
  expect(said).toContain(onToken ? 'a write to the token' : 'a commit to anchor.db');
  if (ledger && !inDatabase) expect(said).toMatch(/a commit to .*example/);
}

test.each(kinds('token 1', 'postgres 1', 'file 2', 'postgres 2'))(
  'After SIGKILL at any write of an upgrade of %s, the next start finishes it and no fork is signed.',
  async (_, kind) => {
    const { site, backTo5, bothTo5 } = await signedTo9(kind, cluster);
    const contents = await fill(site);
    const backToLatest = await site.copyBoth();
    const reset = await site.copyEverything();

    async function nextStartFinishes() {
      expect(await site.offer(NEW, fork(5))).toBe('conflict');
      expect(await site.formats()).toEqual(upgraded(kind));
      expect(await site.contents(NEW)).toEqual(contents);
      if (kind.ledger) await backTo5();
      await site.expectAt(9);
      await backToLatest();
      expect(await site.offer(site.old, grow(9, 10))).toBeOneOf(STOPPED);
    }

    async function oldReleaseIsNotForgotten() {
      const result = await site.offer(site.old, grow(9, 12));
      expect(result).toBeOneOf(['signed', ...STOPPED]);
      await site.expectAt(result === 'signed' ? 12 : 9);
    }

    async function restoreIsNotExcused() {
      await bothTo5();
      expect(await site.offer(NEW, fork(5))).toBeOneOf(['conflict', 'held']);
    }

    // A kill before one write leaves what a kill after the last one left.
    const steps = [];
    for (let n = 1; ; n++) {
      await reset();
      const result = await site.interrupt(NEW, `after ${n}`, ['cosign'], fork(5)).done;
      if (result.signal !== 'SIGKILL') {
        expectExit(result, 1);
        break;
      }
      const step = `Write ${n}, killed ${interruption(result)}`;
      steps.push(step);
      const asKilled = await site.copyEverything();
      await at(`${step}, then its release was started`, oldReleaseIsNotForgotten);
      await asKilled();
      await at(`${step}, then old copies were put back`, restoreIsNotExcused);
      await asKilled();
      await at(step, nextStartFinishes);
    }
    expectAllPlaces(steps, kind);
  },
);

/** This pauses `cosign` before each of its writes in turn, and calls `meanwhile` and then `check`. */
async function overtake(site, request, meanwhile, check) {
  const reset = await site.copyEverything();
  const signals = tempDir();
  const steps = [];
  for (let n = 1; ; n++) {
    await reset();
    const resume = join(signals, String(n));
    const { output, done } = site.interrupt(NEW, `pause ${n} ${resume}`, ['cosign'], request);
    while (!interruption(output) && !(await Promise.race([done, sleep(5)])));
    if (!interruption(output)) return (expectExit(await done, 0), steps);
    steps.push(`Write ${n}, paused ${interruption(output)}`);
    await at(steps.at(-1), async () => {
      const rival = await meanwhile();
      writeFileSync(resume, '');
      await check(await done, rival);
    });
  }
}

test.each(kinds('file 1', 'postgres 2'))(
  'When one upgrade of %s overtakes another at any write, exactly one side of a fork is signed.',
  async (_, kind) => {
    const { site, backTo5 } = await signedTo9(kind, cluster);
    const steps = await overtake(
      site,
      fork(9),
      () => site.offer(NEW, grow(9, 12)),
      async (paused, rival) => {
        expect(rival).toBeOneOf(['signed', 'conflict']);
        expectExit(paused, rival === 'signed' ? 1 : 0);
        expect(await site.formats()).toEqual(upgraded(kind));
        if (kind.ledger) await backTo5();
        expect(await site.offer(NEW, grow(0, 1, OTHER))).toBe('signed');
        expect((await site.contents(NEW)).heads[LOG].size).toBe(rival === 'signed' ? 12n : 11n);
      },
    );
    expectAllPlaces(steps, kind);
  },
);

test.each(kinds('file 1', 'file 2'))(
  'In %s, what the release signs during an upgrade reaches the ledger.',
  async (_, kind) => {
    const { site, backTo5 } = await signedTo9(kind);
    const results = new Set();
    await overtake(
      site,
      grow(0, 1, OTHER),
      () => site.offer(site.old, grow(9, 12)),
      async (paused, rival) => {
        results.add(rival === 'signed');
        expect(rival).toBeOneOf(['signed', ...STOPPED]);
        expectExit(paused, 0);
        await backTo5();
        await site.expectAt(rival === 'signed' ? 12 : 9);
      },
    );
    expect(results).toEqual(new Set([true, false]));
  },
);

test.each(kinds('token 1', 'file 2'))(
  'Two servers that start at once on a state of %s both serve it.',
  async (_, kind) => {
    const { site } = await signedTo9(kind, cluster);
    const [a, b] = await Promise.all([site.serve(NEW), site.serve(NEW)]);
    const replies = await Promise.all([a.add(grow(9, 11)), b.add(fork(9))]);
    expect(replies.map(({ status }) => status).sort()).toEqual([200, 409]);
    expect((await a.add(grow(0, 5, OTHER))).status).toBe(200);
    expect((await b.add(grow(5, 9, OTHER))).status).toBe(200);
    for (const result of await Promise.all([a.stop(), b.stop()])) expectExit(result, 0);
    expect(await site.formats()).toEqual(upgraded(kind));
    await site.expectAt(9, OTHER);
  },
);
