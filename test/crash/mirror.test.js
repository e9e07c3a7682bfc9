// A mirror that is killed, or whose disk is full. What it has signed is served whole, and an upload goes on.

import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { tempWitness } from '../support/command.js';
import { mirrorClient } from '../support/mirror.js';
import { SEED } from '../support/random.js';
import { tempDir } from '../support/temp.js';
import { soakMirror } from './mirror-soak.js';

test('every signed tree is served, and every upload resumes, after each of 4 kills', async ({ signal }) => {
  const figures = await soakMirror({ dir: tempDir(), rounds: 4, seed: SEED, signal });
  expect(figures.cutOff, 'the kills met uploads under way').toBeGreaterThan(0);
  expect(figures.entries).toBeGreaterThan(0);
});

test('a full disk signs nothing, whether it cuts a tile, a bundle or the commit, and the same process resumes', async () => {
  let log = uploadLog('log.example/ca', 300, (index) => `${index}`.padEnd(40));
  const { dir, serve, run } = await tempWitness({ logs: [log], args: ['--mirror', 'tiles'] });
  const { url, child } = await serve();
  const m = mirrorClient(url);
  const limitFileSize = (bytes) => execFileSync('prlimit', [`--pid=${child.pid}`, `--fsize=${bytes}:`]);
  await m.submit(log);
  // A full tile has 8,192 bytes, a full bundle 10,752, and the state's journal is longer than both.
  for (const [room, cause] of [
    [0, /storage/],
    [5000, /storage/],
    [9000, /storage/],
    [11_000, /store is/],
  ]) {
    const signed = log;
    log = log.grown(log.size + 300);
    await m.pend(log, signed.size);
    limitFileSize(room);
    expect(await m.upload(log.upload(signed.size))).toMatchObject({
      status: 503,
      body: expect.stringMatching(cause),
    });
    await m.expectServed(signed);
    expect(readdirSync(join(dir, 'tiles/.drafts'))).toEqual([]);
    limitFileSize('unlimited');
    expect((await m.submit(log)).status).toBe(200);
  }
  expect((await run(['mirror', 'check'])).stdout).toContain('all 1500 signed entries');
});
