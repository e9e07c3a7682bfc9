// A mirror whose S3 fails or hangs at each kind of call, before or after the call takes effect.

import { expect, onTestFinished, test, vi } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { originHash } from '../../src/formats/checkpoint.ts';
import { checkLog } from '../../src/mirror/full-check.ts';
import { s3Storage } from '../../src/mirror/s3-storage.ts';
import { tempMirror } from '../support/mirror.js';
import { fileKey } from '../support/site.js';
import { fileS3, s3Error, s3Proxy } from './s3.js';

const s3 = fileS3();
const small = uploadLog('log.example/ca', 300);
const large = small.grown(600);

const FAULTS = {
  'fails before': () => s3Error(500, 'InternalError'),
  'loses its reply to': (call) => call.pass().then(() => 'cut'),
  'hangs before': () => 'hang',
  'hangs after': (call) => call.pass().then(() => 'hang'),
};
/** No other deadline has this length. */
const DEADLINE_MS = 61_234;
/** Each call, and whether the tree has been signed by the time it is made. */
const CALLS = [
  ['LIST', 'next'],
  ['LIST', '001.p'],
  ['GET', 'tile/0/001.p/44'],
  ['GET', 'tile/entries/002.p/88'],
  ['GET', 'checkpoint'],
  ['PUT', 'tile/entries/001'],
  ['PUT', 'tile/1/000.p/2'],
  ['PUT', 'next/600'],
  ['PUT', 'checkpoint', true],
  ['DELETE', 'next/300'],
  ['DELETE', 'tile/entries/001.p/44'],
];

/** Gives a function that makes the deadlines of all S3 calls under way pass at once. */
function fakeDeadlines() {
  const real = AbortSignal.timeout;
  const running = [];
  const spy = vi.spyOn(AbortSignal, 'timeout').mockImplementation((ms) => {
    if (ms !== DEADLINE_MS) return real(ms);
    running.push(new AbortController());
    return running.at(-1).signal;
  });
  onTestFinished(() => spy.mockRestore());
  return () => running.splice(0).forEach((deadline) => deadline.abort());
}

/** A mirror that has signed the small tree. */
async function mirrorBehindProxy(algorithm) {
  const proxy = await s3Proxy(s3);
  const bucket = await s3.bucket();
  const expire = fakeDeadlines();
  const storage = s3Storage(`s3://${bucket}`, proxy.env, DEADLINE_MS);
  const m = await tempMirror([small], {
    wrap: () => storage,
    config: { keys: [fileKey('key.pem', algorithm)] },
  });
  const note = small.tree.checkpoint() + (await m.submit(small)).body;
  const sound = proxy.onCall;
  return {
    ...m,
    subtree: () => m.post('sign-subtree', small.tree.subtreeRequest(0n, 256n, note)),
    signed: async () => (await m.get(small, 'checkpoint')).text(),
    published: async () => (await s3.fetch(`${bucket}/${originHash(small.origin)}/checkpoint`)).text(),
    async during(onCall, action) {
      proxy.onCall = async (call) => {
        const reply = await onCall(call);
        if (reply === 'hang') expire();
        return reply;
      };
      const result = await action();
      proxy.onCall = sound;
      return result;
    },
  };
}

test.each(Object.keys(FAULTS).flatMap((fault) => CALLS.map((call) => [fault, ...call])))(
  'when S3 %s %s %s, the upload gets 503, what is signed is whole, and the upload resumes',
  async (fault, kind, path, isSigned = false) => {
    const m = await mirrorBehindProxy();
    await m.pend(large, 300);
    let hits = 0;
    const isChosen = (call) =>
      call.kind === kind && decodeURIComponent(call.url).replace(/\/$/, '').endsWith(path);
    const reply = await m.during(
      (call) => (isChosen(call) ? (hits++, FAULTS[fault](call)) : call.pass()),
      () => m.upload(large.upload(300)),
    );
    expect(hits).toBeGreaterThan(0);
    expect(reply).toMatchObject({ status: 503, body: "the mirror's storage is unavailable\n" });
    const signed = isSigned ? large : small;
    expect(await m.signed()).toContain(signed.tree.checkpoint());
    await m.expectServed(signed);

    expect((await m.submit(large)).status).toBe(200);
    await m.expectServed(large);
    expect(await m.published()).toBe(await m.signed());
    expect(await checkLog(m.mirror, large.origin)).toEqual({ size: 600n });
  },
);

test.each(['fails before', 'hangs before'])(
  'while S3 %s every read, no subtree is signed, no tile is called missing, and a check discards nothing',
  async (fault) => {
    const m = await mirrorBehindProxy('ml-dsa-44');
    await m.during(
      (call) => (call.kind === 'GET' ? FAULTS[fault](call) : call.pass()),
      async () => {
        const check = expect(checkLog(m.mirror, small.origin)).rejects.toThrow(/unavailable/);
        const [subtree, tile] = await Promise.all([m.subtree(), m.get(small, 'tile/0/000'), check]);
        expect([subtree.status, tile.status]).toEqual([503, 503]);
      },
    );
    expect((await m.subtree()).status).toBe(200);
  },
);

test('a checkpoint that reaches S3 after it was given up does not replace a newer one', async () => {
  const m = await mirrorBehindProxy();
  let late;
  const reply = await m.during(
    (call) =>
      call.kind === 'PUT' && call.url.endsWith('/checkpoint') ? ((late = call), 'hang') : call.pass(),
    () => m.submit(large),
  );
  expect(reply.status).toBe(503);
  const larger = large.grown(700);
  expect((await m.submit(larger)).status).toBe(200);
  await late.pass();
  expect(await m.published()).toContain(larger.tree.checkpoint());
});
