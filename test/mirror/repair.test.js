// A mirror whose storage or state is damaged, old or lost.

import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { checkLog } from '../../src/mirror/full-check.ts';
import { releaseLog } from '../../src/operations/holds.ts';
import { memoryLog } from '../../src/testing.ts';
import { cosigner } from '../support/command.js';
import { serveSite, tempMirror } from '../support/mirror.js';
import { recoverFrom } from '../support/site.js';

const ORIGIN = 'log.example/ca';
const small = uploadLog(ORIGIN, 300);
const large = small.grown(1000);
const larger = large.grown(1600);
const fork = small.grown(1000, (index) => `other ${index}`);

function damage(m, path, at = 5) {
  const bytes = readFileSync(m.file(small, path));
  bytes[at] ^= 1;
  writeFileSync(m.file(small, path), bytes);
}

/** A mirror that has signed `log`. `beforePut(path, action)` runs an action before the next write of such a path. */
async function signedMirror(log) {
  let hook;
  const wrap = (storage) => ({
    ...storage,
    async put(files) {
      const due = hook;
      if (due && files.some(([path]) => path.includes(due.path))) await ((hook = undefined), due.action());
      return storage.put(files);
    },
  });
  const m = await tempMirror([small], { wrap });
  const note = log.tree.checkpoint() + (await m.submit(log)).body;
  const check = () => checkLog(m.mirror, ORIGIN);
  return { ...m, note, check, beforePut: (path, action) => (hook = { path, action }) };
}

async function expectHeals(m, log) {
  expect((await m.submit(log)).status).toBe(200);
  await m.expectServed(log);
  expect(await checkLog(m.mirror, ORIGIN)).toEqual({ size: BigInt(log.size) });
}

test.each([
  ['tile/1/000.p/3', 768n],
  ['tile/0/001', 256n],
  ['tile/0/003.p/232', 768n],
  ['tile/entries/003.p/232', 768n],
])('the full check finds a damaged %s, and the next upload replaces it', async (path, from) => {
  for (const next of [large, larger]) {
    const m = await signedMirror(large);
    damage(m, path);
    expect((await m.check()).damage).toEqual({ finding: expect.stringContaining(path), from });
    expect((await m.upload(large.upload(1000))).status).toBe(409);
    await expectHeals(m, next);
    await m.expectServed(large);
  }
});

test('the full check finds a damaged upper tile that is full', async () => {
  const log = large.grown(65_600);
  const m = await signedMirror(log);
  damage(m, 'tile/1/000');
  expect((await m.check()).damage).toEqual({ finding: 'tile/1/000 is damaged', from: 65_280n });
  expect((await m.submit(log)).status).toBe(200);
  expect((await m.check()).damage).toBeUndefined();
});

test('files that agree with each other but have another root get no signature, and are all stored again', async () => {
  const m = await signedMirror(large);
  fork.writeTiles(m.file(small));
  expect((await m.upload(large.upload(1000))).status).toBe(503);
  expect((await m.check()).damage).toMatchObject({ from: 0n });
  await expectHeals(m, large);
});

test('a damaged last bundle gets no signature', async () => {
  const m = await signedMirror(large);
  damage(m, 'tile/entries/003.p/232');
  expect((await m.upload(large.upload(1000))).status).toBe(503);
});

test('the full check restores a lost "next" folder and a lost checkpoint', async () => {
  const m = await signedMirror(large);
  for (const path of ['next', 'checkpoint']) rmSync(m.file(small, path), { recursive: true });
  expect((await m.upload(large.upload(1000))).body).toBe('1000\n0\n\n');
  expect(await m.check()).toEqual({ size: 1000n });
  expect(readFileSync(m.file(small, 'checkpoint'), 'utf8')).toBe(m.note);
  expect((await m.upload(large.upload(1000))).status).toBe(200);
});

test.each(['tile/entries/002', 'tile/1/000.p/3'])(
  'the full check drops unsigned entries if %s is damaged',
  async (path) => {
    const m = await signedMirror(small);
    await m.pend(large, 300);
    await m.upload(large.upload(300, { packages: 2 }));
    await m.check();
    expect((await m.upload(large.upload(1000))).body).toBe('1000\n768\n\n');
    damage(m, path);
    expect(await m.check()).toEqual({ size: 300n });
    expect((await m.upload(large.upload(1000))).body).toBe('1000\n300\n\n');
    await expectHeals(m, large);
  },
);

test.each(['tile/entries/', 'next/'])(
  'an upload that is writing %s cannot hide what the full check finds',
  async (path) => {
    const m = await signedMirror(large);
    damage(m, 'tile/entries/000');
    await m.pend(larger, 1000);
    m.beforePut(path, m.check);
    expect(await m.upload(larger.upload(1000))).toMatchObject({ status: 202, body: '1600\n0\n\n' });
    await expectHeals(m, larger);
  },
);

test('a storage that goes back during an upload is not signed with a gap in it', async () => {
  const m = await signedMirror(small);
  cpSync(m.file(small), m.site.path('old'), { recursive: true });
  await m.submit(large);
  const next = large.grown(1010);
  await m.pend(next, 1000);
  const longer = next.grown(1030);
  await m.pend(longer, 1010);
  m.beforePut('tile/entries/', () => {
    for (const path of ['next', 'tile/entries/002']) rmSync(m.file(small, path), { recursive: true });
    cpSync(m.site.path('old'), m.file(small), { recursive: true });
  });
  expect(await m.upload(next.upload(1000))).toMatchObject({ status: 202, body: '1010\n300\n\n' });
  await expectHeals(m, longer);
});

test('the signed tree gets its partial tiles back when an upload has passed it', async () => {
  const m = await signedMirror(large);
  const next = large.grown(1010);
  await m.pend(next, 1000);
  rmSync(m.file(small), { recursive: true });
  m.beforePut('next/1010', () => (m.mirror.finish = () => Promise.reject(new Error('a crash'))));
  await m.upload(next.upload(0));
  delete m.mirror.finish;
  expect((await m.upload(large.upload(1000))).status).toBe(200);
  await m.expectServed(large);
});

test('a log whose key has changed can send its pending tree again', async () => {
  const m = await tempMirror([small]);
  await m.pend(small);
  await m.stop();
  const rekeyed = uploadLog(ORIGIN, 300, undefined, memoryLog(ORIGIN, 'another key'));
  m.site.settings.logs = [{ origin: ORIGIN, keys: [rekeyed.vkey] }];
  await expectHeals(await serveSite(m.site), rekeyed);
});

test('a backup, and a restore from the ledger, keep the role and the pending tree', async () => {
  const m = await signedMirror(small);
  await m.site.backUp('backup.db');
  await m.pend(large, 300);
  await m.stop();
  m.site.lose();
  m.site.save();
  expect(await cosigner(['state', 'restore', 'backup.db'], { cwd: m.site.dir })).toMatchObject({ code: 0 });
  const again = await serveSite(m.site);
  expect(await again.pend(fork, 300)).toMatchObject({ status: 409, body: '1000\n' });
  await expectHeals(again, large);
});

/** Loses the state and the ledger, and makes new ones in which every log is held. */
async function recovered(m) {
  await m.stop();
  m.site.lose();
  rmSync(m.site.path('ledger.db'));
  await m.site.accept();
  return serveSite(m.site);
}

test('after a recovery nothing is taken until the hold ends, and then only what extends the signed tree', async () => {
  const m = await signedMirror(large);
  const again = await recovered(m);
  expect((await again.pend(fork)).status).toBe(503);
  expect((await again.upload(large.upload(1000))).status).toBe(503);
  await recoverFrom(again.mirror.engine, m.note);
  expect((await again.pend(fork, 1000)).status).toBe(422);
  await expectHeals(again, larger);
});

test("a state that has forgotten its tree does not replace the stored entries with a fork's", async () => {
  const signed = small.grown(400);
  const again = await recovered(await signedMirror(signed));
  await releaseLog(again.mirror.engine.state, ORIGIN, true);
  await again.pend(fork);
  expect((await again.upload(fork.upload(256))).status).toBe(503);
  await again.expectServed(signed);
});
