// What every mirror's storage must do, and how the S3 client meets what S3 can answer.

import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { explain } from '../../src/errors.ts';
import { folderStorage } from '../../src/mirror/folder-storage.ts';
import { locateBucket, s3Storage } from '../../src/mirror/s3-storage.ts';
import { probe, StorageFault } from '../../src/mirror/storage.ts';
import { tempDir } from '../support/temp.js';
import { SECRET } from './cluster.js';
import { fileS3, s3Error, s3Proxy } from './s3.js';

const s3 = fileS3();
const file = (path, text = path) => [path, Buffer.from(text)];

async function faultOf(promise) {
  const error = await promise.catch((thrown) => thrown);
  expect(error).toBeInstanceOf(StorageFault);
  expect(explain(error)).not.toContain(SECRET);
  return explain(error);
}

describe.each([
  ['a folder', tempDir, folderStorage],
  ['a bucket', async () => `s3://${await s3.bucket()}`, (place) => s3Storage(place, s3.env)],
  [
    'a prefix in a bucket',
    async () => `s3://${await s3.bucket()}/a/b.c/`,
    (place) => s3Storage(place, s3.env),
  ],
])('%s', (_, newPlace, open) => {
  test('gives another instance the bytes that were last put, from none to the largest bundle', async () => {
    const place = await newPlace();
    const files = [file('next/1', ''), file('checkpoint'), ['tile/entries/000', randomBytes(256 * 65_537)]];
    expect(await open(place).get('checkpoint')).toBeUndefined();
    await open(place).put([file('checkpoint', 'an older and longer one')]);
    await open(place).put(files);
    for (const [path, bytes] of files) expect((await open(place).get(path)).equals(bytes), path).toBe(true);
    expect(await open(place).get('tile/entries/000.p/1')).toBeUndefined();
  });

  test('lists and removes the files of one folder, and no others', async () => {
    const storage = open(await newPlace());
    const others = ['0/000', '0/000.p2/1', '0/001.p/1'];
    expect(await storage.list('0/000.p')).toEqual([]);
    await storage.put(['0/000.p/1', '0/000.p/10', ...others].map((path) => file(path)));
    expect((await storage.list('0/000.p')).sort()).toEqual(['1', '10']);
    await storage.remove('0/000.p', ['1', '7']);
    expect(await storage.list('0/000.p')).toEqual(['10']);
    expect(await storage.get('0/000.p/1')).toBeUndefined();
    for (let times = 0; times < 2; times++) await storage.remove('0/000.p', ['10']);
    expect(await storage.list('0/000.p')).toEqual([]);
    for (const path of others) expect(String(await storage.get(path))).toBe(path);
  });

  test('lists more names than one page of S3 holds', async () => {
    const storage = open(await newPlace());
    const names = Array.from({ length: 1001 }, (_, index) => String(index)).sort();
    await storage.put(names.map((name) => file(`next/${name}`, '')));
    expect((await storage.list('next')).sort()).toEqual(names);
  });

  test('never shows a file in part while others replace it', async () => {
    const place = await newPlace();
    const versions = ['a', 'b', 'c'].map((letter) => Buffer.alloc(200_000, letter));
    await open(place).put([['checkpoint', versions[0]]]);
    await Promise.all(
      versions.map(async (bytes) => {
        for (let round = 0; round < 10; round++) {
          await open(place).put([['checkpoint', bytes]]);
          const seen = await open(place).get('checkpoint');
          expect(versions.some((version) => version.equals(seen))).toBe(true);
        }
      }),
    );
  });

  test('passes the probe, and does not make a place that is missing', async () => {
    const place = await newPlace();
    await probe(open(place));
    await faultOf(probe(open(place.replace(/bucket\d+|$/, '$&-missing'))));
  });
});

describe('the S3 client', () => {
  async function proxied(env) {
    const proxy = await s3Proxy(s3);
    return [proxy, s3Storage(`s3://${await s3.bucket()}`, { ...proxy.env, ...env })];
  }

  test.each([
    ['logs', {}, 'https://logs.s3.us-east-1.amazonaws.com/'],
    ['logs', { AWS_DEFAULT_REGION: 'cn-north-1' }, 'https://logs.s3.cn-north-1.amazonaws.com.cn/'],
    ['logs.example', { AWS_REGION: 'eu-west-1' }, 'https://s3.eu-west-1.amazonaws.com/logs.example/'],
    ['logs', { AWS_ENDPOINT_URL: 'https://s3.example:9000/' }, 'https://s3.example:9000/logs/'],
  ])('finds the bucket %s with %j', (bucket, env, url) => {
    expect(locateBucket(bucket, env).url).toBe(url);
  });

  test.each([
    [{ AWS_SECRET_ACCESS_KEY: `${SECRET}x` }, /403 SignatureDoesNotMatch. Check AWS_SECRET_ACCESS_KEY/],
    [{ AWS_ACCESS_KEY_ID: 'other' }, /403 InvalidAccessKeyId. Check AWS_ACCESS_KEY_ID/],
    [{ AWS_REGION: 'us-east-1' }, /400 AuthorizationHeaderMalformed.* AWS_REGION/],
  ])('is refused by the server with %j, and says why', async (env, cause) => {
    const [, storage] = await proxied(env);
    expect(await faultOf(storage.get('a'))).toMatch(cause);
    expect(await faultOf(storage.put([file('a')]))).toMatch(cause);
  });

  test.each([
    [{ AWS_SESSION_TOKEN: `${SECRET}\nx` }, /^AWS_SESSION_TOKEN must be one line of printable ASCII$/],
    [{ AWS_REGION: 'eu-west-1/x' }, /is not a region/],
    [
      { AWS_ENDPOINT_URL_S3: `http://a:${SECRET}@127.0.0.1` },
      /^the S3 endpoint: .* user name or a password$/,
    ],
  ])('does not open with %j', (env, cause) => {
    expect(() => s3Storage('s3://logs', { ...s3.env, ...env })).toThrow(cause);
  });

  test.each([
    ['a 404 without a body', { status: 404 }, /404. Check AWS_REGION and AWS_ENDPOINT_URL/],
    ['a missing bucket', s3Error(404, 'NoSuchBucket'), /Create the bucket/],
    ['a 403', s3Error(403, 'AccessDenied'), /s3:ListBucket/],
    ['an expired token', s3Error(400, 'ExpiredToken'), /new AWS_SESSION_TOKEN/],
    [
      'another region',
      s3Error(301, 'PermanentRedirect', { 'x-amz-bucket-region': 'us-west-2' }),
      /to "us-west-2"/,
    ],
    ['a redirect', s3Error(307, 'TemporaryRedirect', { location: '/elsewhere' }), /307 .* AWS_ENDPOINT_URL/],
    ['a 202', { status: 202 }, /answered 202/],
  ])('takes %s neither for a missing file nor for success, and asks only once', async (_, reply, cause) => {
    const [proxy, storage] = await proxied();
    let calls = 0;
    proxy.onCall = () => (calls++, reply);
    for (const call of [
      storage.get('a'),
      storage.put([file('a')]),
      storage.list('a'),
      storage.remove('a', ['b']),
    ].map(faultOf))
      expect(await call).toMatch(cause);
    expect(calls).toBe(4);
  });

  test.each(['cut', s3Error(503, 'SlowDown'), s3Error(400, 'RequestTimeout')])(
    'tries again after %j',
    async (reply) => {
      const [proxy, storage] = await proxied();
      const replies = [reply, reply];
      proxy.onCall = (call) => replies.pop() ?? call.pass();
      await storage.put([file('a')]);
      expect(String(await storage.get('a'))).toBe('a');
    },
  );

  test('gives up at its deadline on an answer that stops halfway', async () => {
    const proxy = await s3Proxy(s3);
    proxy.onCall = () => ({ status: 200, headers: { 'content-length': 10 }, body: 'half' });
    expect(await faultOf(s3Storage('s3://logs', proxy.env, 200).get('a'))).toMatch(/no answer came in time/);
  });

  test('swaps a file only if it is as the caller saw it, even if it changes at the last moment', async () => {
    const [proxy, storage] = await proxied();
    expect(await storage.swap(file('a', '1'), undefined)).toBe(true);
    expect(await storage.swap(file('a', '2'), undefined)).toBe(false);
    expect(await storage.swap(file('a', '2'), Buffer.from('0'))).toBe(false);
    expect(await storage.swap(file('a', '2'), Buffer.from('1'))).toBe(true);
    proxy.onCall = async (call) => {
      if (call.kind === 'PUT') await s3.fetch(call.url.slice(1), { method: 'PUT', body: 'other' });
      return call.pass();
    };
    for (const [path, old] of [['a', Buffer.from('2')], ['b']]) {
      expect(await storage.swap(file(path, '3'), old)).toBe(false);
      expect(String(await storage.get(path))).toBe('other');
    }
  });

  test('stores no body that was changed on the way', async () => {
    const [proxy, storage] = await proxied();
    proxy.onCall = (call) => call.pass(call.body.map((byte) => byte ^ 1));
    expect(await faultOf(storage.put([file('a')]))).toMatch(/SHA256Mismatch/);
    expect(await storage.get('a')).toBeUndefined();
  });

  test.each([
    '<ListBucketResult><Contents><Key>next/1</Key>',
    '<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>',
    '<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>x</NextContinuationToken></ListBucketResult>',
  ])('refuses a listing that never ends: %s', async (body) => {
    const [proxy, storage] = await proxied();
    proxy.onCall = () => ({ status: 200, body });
    expect(await faultOf(storage.list('next'))).toMatch(/listing cannot be read/);
  });

  test('sends a session token, and signs it', async () => {
    const [proxy, storage] = await proxied({ AWS_SESSION_TOKEN: `${SECRET}\n` });
    let seen;
    proxy.onCall = ({ headers }) => ((seen = headers), s3Error(400, 'InvalidToken'));
    expect(await faultOf(storage.get('a'))).toMatch(/Check AWS_SESSION_TOKEN/);
    expect(seen['x-amz-security-token']).toBe(SECRET);
    expect(seen.authorization).toMatch(/SignedHeaders=\S*x-amz-security-token/);
  });
});
