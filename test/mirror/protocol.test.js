// The protocol of c2sp.org/tlog-mirror, over HTTP.

import { readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { uploadHeader, uploadLog } from '../../harness/uploads.js';
import { originHash } from '../../src/formats/checkpoint.ts';
import { encodeVkey } from '../../src/formats/vkey.ts';
import { parseBundle } from '../../src/mirror/bundle.ts';
import { verifyAll } from '../cli/helpers.js';
import { filesIn, serveSite, tempMirror } from '../support/mirror.js';

const ORIGIN = 'log.example/ca';
const small = uploadLog(ORIGIN, 300);
const large = small.grown(3000);
const info = (status, size, next) => ({ status, body: `${size}\n${next}\n\n` });

test('a checkpoint is signed only once its entries have come, and is then served with them', async () => {
  const m = await tempMirror([small]);
  expect(await m.pend(small)).toMatchObject({ status: 200, body: '' });
  expect((await m.get(small, 'checkpoint')).status).toBe(404);
  expect((await fetch(`${m.url}/${originHash(`${ORIGIN}\npending`)}/checkpoint`)).status).toBe(404);
  await expect(m.mirror.engine.addCheckpoint(small.request())).rejects.toMatchObject({ code: 'unavailable' });

  const first = await m.upload(small.upload(0, { packages: 1 }));
  expect(first).toMatchObject(info(202, 300, 256));
  expect(Object.fromEntries(first.headers)).toMatchObject({
    'content-type': 'text/x.tlog.mirror-info',
    'accept-encoding': 'gzip',
  });
  const last = await m.upload(gzipSync(small.upload(256, { lengthBytes: 2, ticket: 'any' })), {
    'content-encoding': 'gzip',
  });
  expect(last.status).toBe(200);

  const checkpoint = await m.get(small, 'checkpoint');
  const note = await checkpoint.text();
  expect(note).toBe(small.tree.checkpoint() + last.body);
  verifyAll(note, [small.vkey, ...m.mirror.engine.keys.map(encodeVkey)]);
  expect(readFileSync(m.file(small, 'checkpoint'), 'utf8')).toBe(note);
  expect(checkpoint.headers.get('cache-control')).toBe('no-cache');
  expect((await m.get(small, 'tile/entries/000')).headers.get('cache-control')).toContain('immutable');
  expect((await m.get(small, 'tile/entries/001')).headers.get('cache-control')).toBe('no-store');
  await m.expectServed(small);
});

test('each refusal has its status', async () => {
  const m = await tempMirror([small]);
  const status = async (body, headers) => (await m.upload(body, headers)).status;
  expect(await status(uploadHeader('unknown', 0, 1))).toBe(404);
  expect(await status(small.upload())).toBe(422);
  await m.pend(small);
  expect(await status(small.upload().subarray(0, 20))).toBe(400);
  expect(await status(uploadHeader(ORIGIN, 2, 1))).toBe(400);
  expect(await status(small.upload(), { 'content-encoding': 'br' })).toBe(400);
  expect(await status(small.upload(), { 'content-encoding': 'gzip' })).toBe(400);
  expect(await status(small.upload().subarray(0, 1000))).toBe(400);
  expect(
    await status(Buffer.concat([uploadHeader(ORIGIN, 0, 300), small.entries(0, 256), Buffer.of(64)])),
  ).toBe(400);
  expect(await m.upload(uploadHeader(ORIGIN, 0, 299))).toMatchObject(info(409, 300, 0));
  expect(await m.upload(small.upload(256))).toMatchObject(info(409, 300, 0));
  expect(await m.upload(small.upload().subarray(0, -1))).toMatchObject(info(202, 300, 256));
  await m.submit(large);
  expect(await m.upload(small.upload(300))).toMatchObject(info(409, 3000, 3000));
  expect(await m.upload(large.upload(0))).toMatchObject(info(409, 3000, 3000));
  expect(await status(large.upload(2000))).toBe(200);
});

test('an entry is stored only once it is proven, and those before it are kept', async () => {
  const m = await tempMirror([small]);
  await m.pend(small);
  const body = small.upload();
  body[body.indexOf('entry 299') + 8] ^= 1;
  expect((await m.upload(body)).status).toBe(422);
  expect(filesIn(m.file(small))).toEqual(['next/256', 'tile/0/000', 'tile/1/000.p/1', 'tile/entries/000']);
});

test('a fork of the pending tree is refused after a restart and a restore, and is kept as evidence', async () => {
  const m = await tempMirror([small]);
  await m.submit(small);
  m.site.rawCopy('old.db');
  await m.pend(small.grown(400), 300);
  await m.stop();
  m.site.restore('old.db');
  const again = await serveSite(m.site);
  const fork = small.grown(400, (index) => `other ${index}`);
  expect(await again.pend(fork, 300)).toMatchObject({ status: 409, body: '400\n' });
  expect((await again.pend(fork, 400)).status).toBe(422);
  expect((await again.upload(fork.upload(300))).status).toBe(422);
  expect(m.site.alarms).toContainEqual({ kind: 'fork', origin: ORIGIN, size: 400n });
});

test('an earlier pending size can be signed after a later upload has passed it, and old partial tiles go', async () => {
  const m = await tempMirror([small]);
  const [middle, longer] = [small.grown(600), small.grown(700)];
  await m.submit(small);
  await m.pend(middle, 300);
  await m.pend(longer, 600);
  await m.pend(large, 700);
  // An upload to size 700 has stored its entries, and has not been signed yet.
  const bundles = [256, 512].map((start) =>
    parseBundle(longer.entries(start, 700), BigInt(start), Math.min(256, 700 - start)),
  );
  await m.mirror.store(await m.mirror.engine.logs.get(ORIGIN), 300n, bundles);
  expect((await m.upload(middle.upload(600))).status).toBe(200);
  await m.expectServed(middle);
  await m.submit(large);
  expect(filesIn(m.file(small, 'tile/entries')).filter((path) => path.includes('.p/'))).toEqual([
    '011.p/184',
  ]);
  expect(filesIn(m.file(small, 'next'))).toEqual(['3000']);
});

test('a tree of three levels, and the empty one', async () => {
  const m = await tempMirror([small]);
  for (const log of [uploadLog(ORIGIN, 0), large.grown(65_535), large.grown(65_536), large.grown(66_000)]) {
    expect((await m.submit(log)).status).toBe(200);
    if (log.size >= 65_536) await m.expectServed(log);
  }
});

test('uploads to several sizes at once leave every signed tree whole', async () => {
  const sizes = fc.uniqueArray(fc.integer({ min: 1, max: 1500 }), { minLength: 2, maxLength: 5 });
  const property = fc.asyncProperty(sizes, async (unsorted) => {
    const logs = unsorted.toSorted((a, b) => a - b).map((size) => uploadLog(ORIGIN, size));
    const m = await tempMirror([small]);
    for (const [i, log] of logs.entries()) await m.pend(log, logs[i - 1]?.size);
    const replies = await Promise.all([...logs, ...logs].map((log) => m.upload(log.upload())));
    expect(replies.at(-1).status).toBe(200);
    for (const [i, { status }] of replies.entries()) {
      expect([200, 409]).toContain(status);
      if (status === 200) await m.expectServed(logs[i % logs.length]);
    }
    expect(readFileSync(m.file(small, 'checkpoint'), 'utf8')).toContain(`\n${logs.at(-1).size}\n`);
    await m.stop();
  });
  await fc.assert(property, { seed: 16, numRuns: 10 });
});
