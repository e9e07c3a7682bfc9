// What a stranger can send to a mirror. Each has a limit, and the log's own requests go through meanwhile.

import { once } from 'node:events';
import { request } from 'node:http';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setImmediate as turn } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { uploadHeader, uploadLog } from '../../harness/uploads.js';
import { originHash } from '../../src/formats/checkpoint.ts';
import { LIMITS, UploadBodies } from '../../src/mirror/upload-bodies.ts';
import { tempMirror } from '../support/mirror.js';
import { fileKey } from '../support/site.js';

const MIB = 1024 * 1024;
const GZIP = { 'content-encoding': 'gzip' };
const small = uploadLog('log.example/ca', 300);
const large = small.grown(1000);
const PATIENT = { pauseMs: 100_000, uploadMs: 100_000 };

/** A mirror that has signed the small tree and has the large one pending. `calls` lists what its storage is asked. */
async function usedMirror(limits) {
  const calls = [];
  const wrap = (storage) => ({
    ...storage,
    get: (path) => (calls.push(`get ${path}`), storage.get(path)),
    put: (files) => (calls.push(...files.map(([path]) => `put ${path}`)), storage.put(files)),
  });
  const m = await tempMirror([small], { limits, wrap, config: { keys: [fileKey('key.pem', 'ml-dsa-44')] } });
  await m.submit(small);
  await m.pend(large, 300);
  calls.length = 0;
  return { ...m, calls };
}

/** Sends the start of an upload, and leaves it open. */
function begin({ url }, bytes) {
  const outgoing = request(`${url}/add-entries`, { method: 'POST', agent: false }).on('error', () => {});
  onTestFinished(() => outgoing.destroy());
  const reply = once(outgoing, 'response').then(
    async ([response]) => ({ status: response.statusCode, body: await text(response) }),
    () => ({}),
  );
  outgoing.write(bytes);
  return { outgoing, reply };
}

async function expectCaServed(m) {
  const signed = await m.upload(large.upload(300));
  expect(signed.status, signed.body).toBe(200);
  const subtree = large.tree.subtreeRequest(0n, 256n, large.tree.checkpoint() + signed.body);
  expect((await m.post('sign-subtree', subtree)).status).toBe(200);
}

test('replayed uploads write nothing, and hold up no CA', async () => {
  const m = await usedMirror();
  const replay = () => Array.from({ length: 100 }, (_, i) => m.upload(small.upload(i % 2 ? 0 : 300)));
  for (const { status } of await Promise.all(replay())) expect(status).toBe(200);
  expect(m.calls.filter((call) => call.startsWith('put'))).toEqual([]);
  const replies = replay();
  await expectCaServed(m);
  for (const { status } of await Promise.all(replies)) expect([200, 409]).toContain(status);
});

test('an upload that sends too much again is refused before its body has come', async () => {
  const m = await usedMirror(PATIENT);
  await m.submit(large.grown(2100));
  expect(await begin(m, uploadHeader(small.origin, 0, 2100)).reply).toEqual({
    status: 409,
    body: '2100\n2100\n\n',
  });
});

test('an upload that pauses is ended, and is told how far it got', async () => {
  const m = await usedMirror({ ...PATIENT, pauseMs: 500 });
  const parts = [Buffer.of(9), large.upload(300).subarray(0, 100), large.upload(300, { packages: 1 })];
  expect(await Promise.all(parts.map((part) => begin(m, part).reply))).toMatchObject([
    { status: 400 },
    { status: 400 },
    { status: 202, body: '1000\n512\n\n' },
  ]);
});

test('an upload that trickles is ended too', async () => {
  const m = await usedMirror({ ...PATIENT, uploadMs: 300 });
  const { outgoing, reply } = begin(m, uploadHeader(small.origin, 300, 1000));
  const trickle = setInterval(() => outgoing.write(Buffer.of(255)), 10);
  onTestFinished(() => clearInterval(trickle));
  expect((await reply).status).toBe(400);
});

test('uploads that stall hold up no CA, and no stored entries are read for them', async () => {
  const m = await usedMirror(PATIENT);
  for (let count = 0; count < 100; count++) begin(m, large.upload(300).subarray(0, 100));
  await m.upload(uploadHeader(small.origin, 300, 1000));
  expect(m.calls).toEqual([]);
  await expectCaServed(m);
});

test('a small gzip that unpacks to 4 GiB is refused at its first package', async () => {
  const m = await usedMirror();
  const bomb = (byte) =>
    Buffer.concat([
      gzipSync(uploadHeader(small.origin, 300, 1000)),
      ...Array(1024).fill(gzipSync(Buffer.alloc(4 * MIB, byte))),
    ]);
  const replies = [0, 1, 255].map((byte) => m.upload(bomb(byte), GZIP));
  expect((await Promise.all(replies)).map(({ status }) => status)).toEqual([422, 422, 400]);
  await expectCaServed(m);
});

test('half-sent large packages are ended once they pass the limit together, and the CA is not', async () => {
  const m = await usedMirror({ ...PATIENT, heldBytes: 4 * MIB });
  const half = Buffer.concat([uploadHeader(small.origin, 300, 1000), Buffer.alloc(MIB - 1, 255)]);
  const ended = [];
  for (let count = 0; count < 40; count++) void begin(m, half).reply.then(({ status }) => ended.push(status));
  await expectCaServed(m);
  await expect.poll(() => ended.length, { timeout: 60_000 }).toBeGreaterThanOrEqual(36);
  expect(new Set(ended)).toEqual(new Set([400]));
});

test('a gzip is unpacked no further than it is read', async () => {
  const source = Object.assign(new PassThrough(), { headers: GZIP });
  const member = gzipSync(Buffer.alloc(16 * MIB, 1));
  for (let count = 0; count < 256; count++) source.write(member);
  await new UploadBodies(LIMITS).read(source, async (upload) => {
    await upload.header();
    for (let count = 0; count < 1000; count++) await turn();
  });
  expect(source.writableLength).toBeGreaterThan(240 * member.length);
});

test('no path in a request reaches outside the tiles', async () => {
  const m = await usedMirror();
  const log = `/${originHash(small.origin)}`;
  async function status(path) {
    const [response] = await once(request(m.url, { path, agent: false }).end(), 'response');
    return response.resume().statusCode;
  }
  const tails = [
    '../../../key.pem',
    '0/../../../../key.pem',
    '0/000/../../../../../key.pem',
    '%2e%2e/%2e%2e/%2e%2e/key.pem',
  ];
  const paths = [
    ...[...tails, '0/000%00', '0/001.p', '0/001.p/', '0/001.p/..', '0\\000', '0'].map(
      (tail) => `${log}/tile/${tail}`,
    ),
    ...[`${log}/next/300`, '/probe/ok', '/../key.pem', `/..${log}/tile/0/000`, `/${log}/tile/0/000`],
  ];
  for (const path of paths) expect(await status(path), path).toBe(404);
  expect((await m.upload(uploadHeader('../key.pem', 0, 0))).status).toBe(404);
  expect(m.calls).toEqual([]);
  expect(await status(`${log}/tile/0/000`)).toBe(200);
});
