// Two instances of a mirror, through the built command, on one PostgreSQL and one bucket.

import { expect, test } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { originHash } from '../../src/formats/checkpoint.ts';
import { verifySubtreeSignature } from '../../src/verify.ts';
import { expectRefusal, verifyAll } from '../cli/helpers.js';
import { cosigner } from '../support/command.js';
import { instance, sibling } from '../support/instances.js';
import { mirrorClient } from '../support/mirror.js';
import { fileKey } from '../support/site.js';
import { tempDir } from '../support/temp.js';
import { fileCluster, SECRET } from './cluster.js';
import { fileS3, s3Error, s3Proxy } from './s3.js';

const cluster = fileCluster();
const s3 = fileS3();
const small = uploadLog('log.example/ca', 300);
const large = small.grown(1000);

/** The first instance reaches S3 through `proxy`. */
async function twoMirrors() {
  const [bucket, proxy] = [await s3.bucket(), await s3Proxy(s3)];
  const first = instance({
    state: await cluster.database(),
    keys: [fileKey('key.pem', 'ml-dsa-44')],
    logs: [{ origin: small.origin, keys: [small.vkey] }],
    mirror: { storage: `s3://${bucket}/mirror` },
  });
  const { env } = s3;
  const made = await first.command(['init'], { env });
  expect(made.code, made.stderr).toBe(0);
  const second = sibling(first);
  expect(await second.command(['init', '--join'], { env })).toMatchObject({ code: 0 });
  const servers = await Promise.all([first.serve({ env: proxy.env }), second.serve({ env })]);
  const [a, b] = servers.map(({ url }) => mirrorClient(url));
  const object = (path, options) => s3.fetch(`${bucket}/mirror/${originHash(small.origin)}/${path}`, options);
  return {
    ...{ a, b, proxy, object, vkey: made.stdout.trim() },
    run: (...args) => second.command(args, { env }),
    published: async () => (await object('checkpoint')).text(),
  };
}

test('uploads go to both at once, and each signs subtrees of what the other has stored', async () => {
  const { a, b, object, published, vkey, run } = await twoMirrors();
  let log = small;
  await a.pend(log);
  expect(await a.upload(log.upload(0, { packages: 1 }))).toMatchObject({ status: 202 });
  expect(await b.upload(log.upload(256))).toMatchObject({ status: 200 });

  for (const step of [1, 211, 700, 30, 1500, 256, 90, 5]) {
    const old = log.size;
    log = log.grown(old + step);
    expect((await b.pend(log, old)).status).toBe(200);
    const replies = await Promise.all([a, b, a, b].map((m) => m.upload(log.upload(old))));
    for (const { status, body } of replies) {
      expect(status, body).toBe(200);
      verifyAll(log.tree.checkpoint() + body, [vkey]);
    }
    expect(await published()).toContain(log.tree.checkpoint());
  }

  for (const [uploader, signer] of [
    [a, b],
    [b, a],
  ]) {
    log = log.grown(log.size + 300);
    const note = log.tree.checkpoint() + (await uploader.submit(log)).body;
    const subtree = { start: 0n, end: BigInt(log.size), hash: log.tree.hash(0n, BigInt(log.size)) };
    const { body } = await signer.post('sign-subtree', log.tree.subtreeRequest(0n, subtree.end, note));
    expect(verifySubtreeSignature(body, { vkey, origin: log.origin, subtree })).toBeDefined();
    await signer.expectServed(log);
  }
  expect((await run('mirror', 'check')).stdout).toContain(`all ${log.size} signed entries`);

  const tile = ['application/octet-stream', 'public, max-age=31536000, immutable'];
  for (const [path, expected] of [
    ['checkpoint', ['text/plain; charset=utf-8', 'no-cache']],
    ['tile/0/000', tile],
    [`tile/entries/014.p/${log.size % 256}`, tile],
  ]) {
    const { headers } = await object(path);
    expect([headers.get('content-type'), headers.get('cache-control')], path).toEqual(expected);
  }
  expect((await object('tile/entries/001.p/44')).status).toBe(404);
});

test.each([
  ['with', (call) => call.pass()],
  [
    'without',
    (call) =>
      call.headers['if-none-match'] || call.headers['if-match']
        ? s3Error(501, 'NotImplemented')
        : call.pass(),
  ],
])(
  'the newer checkpoint stays when one instance overtakes the other, %s conditional writes',
  async (_, answer) => {
    const { a, b, proxy, published } = await twoMirrors();
    let overtaking;
    proxy.onCall = async (call) => {
      if (call.kind === 'PUT' && call.url.endsWith('/checkpoint')) await (overtaking ??= b.submit(large));
      return answer(call);
    };
    expect((await a.submit(small)).status).toBe(200);
    expect((await overtaking).status).toBe(200);
    expect(await published()).toContain(large.tree.checkpoint());
  },
);

test('doctor and mirror check find lost objects, and an upload to either instance repairs them', async () => {
  const { a, b, object, published, run } = await twoMirrors();
  const note = large.tree.checkpoint() + (await a.submit(large)).body;
  const subtree = async () =>
    (await a.post('sign-subtree', large.tree.subtreeRequest(0n, 256n, note))).status;
  expect((await run('doctor')).stdout).toMatch(/ok +storage +s3:\/\/bucket\d+\/mirror has every signed tree/);
  for (const path of ['tile/entries/001', 'tile/entries/003.p/232', 'checkpoint'])
    await object(path, { method: 'DELETE' });
  expect(await subtree()).toBe(503);
  expect(await run('doctor')).toMatchObject({
    code: 3,
    stdout: expect.stringMatching(/fail +storage .*232 is missing/),
  });
  expect(await run('mirror', 'check')).toMatchObject({
    code: 3,
    stdout: expect.stringMatching(/001 is missing/),
  });
  expect((await b.submit(large)).status).toBe(200);
  expect(await subtree()).toBe(200);
  expect(await published()).toContain(large.tree.checkpoint());
  await a.expectServed(large);
});

test.each([
  ['a wrong secret', { AWS_SECRET_ACCESS_KEY: `${SECRET}x` }, 3, /Check AWS_SECRET_ACCESS_KEY/],
  ['a missing bucket', {}, 3, /s3:\/\/missing: PUT: it answered 404 NoSuchBucket. Create the bucket/],
  ['a missing variable', { AWS_ACCESS_KEY_ID: '' }, 2, /mirror.storage: set AWS_ACCESS_KEY_ID and/],
])('init names %s, and shows no secret', async (name, env, code, cause) => {
  const bucket = name === 'a missing bucket' ? 'missing' : await s3.bucket();
  const args = ['init', '--name', 'mirror.example', '--mirror', `s3://${bucket}`];
  const result = await cosigner(args, { cwd: tempDir(), env: { ...s3.env, ...env } });
  expectRefusal(result, code, cause);
  expect(result.stdout + result.stderr).not.toContain(SECRET);
});
