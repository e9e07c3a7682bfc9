import { mkdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { openTiles } from '../../src/index.ts';
import { tempDir } from '../support/temp.js';
import { fileIn, peer, tiledLog } from './helpers.js';

afterEach(() => void vi.unstubAllEnvs());

describe('the layout of the Go checksum database', () => {
  async function sumdb() {
    const { log, dir: from, tree } = tiledLog(300);
    const dir = tempDir();
    mkdirSync(join(dir, 'tile'));
    renameSync(join(from, 'tile'), join(dir, 'tile/8'));
    renameSync(join(from, 'checkpoint'), join(dir, 'latest'));
    const site = await peer(({ path }) =>
      /^\/tile\/(?!8\/)/.test(path) ? [400, 'invalid tile syntax'] : fileIn(dir, path),
    );
    return { log, dir, tree, ...site };
  }

  test.each(['url', 'dir'])('is found at a %s, with or without reading the checkpoint', async (kind) => {
    const { log, tree, [kind]: location } = await sumdb();
    expect(await openTiles(location).checkpoint()).toBe(log.checkpoint());
    const proof = await openTiles(location).consistencyProof(tree, 7n);
    expect(Buffer.concat(proof)).toEqual(Buffer.concat(log.proof(0n, 7n)));
  });

  test('is remembered', async () => {
    const { url, tree, requests } = await sumdb();
    const tiles = openTiles(url);
    await tiles.checkpoint();
    await tiles.consistencyProof(tree, 7n);
    expect(requests.map(({ path }) => path).sort()).toEqual([
      '/checkpoint',
      '/latest',
      '/tile/8/0/000',
      '/tile/8/0/001.p/44',
    ]);
  });

  test('names a missing tile by its own path', async () => {
    const { url, dir, tree } = await sumdb();
    rmSync(join(dir, 'tile/8/0/000'));
    await expect(openTiles(url).consistencyProof(tree, 7n)).rejects.toThrow('does not have tile/8/0/000');
  });
});

test('403 for a partial tile and the full one says that access was refused', async () => {
  const { url } = await peer(() => [403, 'Forbidden']);
  await expect(openTiles(url).consistencyProof(tiledLog(5).tree, 3n)).rejects.toMatchObject({
    code: 'unavailable',
    message: `access to ${url}/tile/0/000.p/5 was refused: it answered 403: "Forbidden"`,
  });
});

test("403 for only the other layout's path is no refusal", async () => {
  const { url } = await peer(({ path }) => [path === '/checkpoint' ? 404 : 403]);
  await expect(openTiles(url).checkpoint()).rejects.toThrow('does not have a checkpoint');
});

describe('retries', () => {
  test.each([
    ['429', () => [429, '', { 'retry-after': '1' }]],
    ['500', () => [500]],
    ['503 with a Retry-After that is no time', () => [503, '', { 'retry-after': 'soon' }]],
    ['a reset', (response) => void response.socket.resetAndDestroy()],
    ['half an answer', (response) => void response.write('half', () => response.destroy())],
  ])('follow %s', async (_, fail) => {
    const { url, requests } = await peer((_, response) =>
      requests.length === 1 ? fail(response) : 'text\n',
    );
    expect(await openTiles(url).checkpoint()).toBe('text\n');
    expect(requests).toHaveLength(2);
  });

  test.each([
    [502, 5],
    [401, 1],
  ])('after %i end at %i requests', async (status, count) => {
    const { url, requests } = await peer(() => [status]);
    await expect(openTiles(url).checkpoint()).rejects.toThrow(`it answered ${status}`);
    expect(requests).toHaveLength(count);
  });

  test.each([
    { 'retry-after': '60' },
    { 'retry-after': 'Mon, 01 Jan 2001 00:01:00 UTC', date: 'Mon, 01 Jan 2001 00:00:00 GMT' },
  ])('do not wait past the deadline for %o', async (headers) => {
    const { url, requests } = await peer(() => [429, '', headers]);
    await expect(openTiles(url).checkpoint()).rejects.toThrow('429, and asked for a wait of 60 s');
    expect(requests).toHaveLength(1);
  });
});

test('User-Agent gives our name, our version and an optional contact', async () => {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url)));
  const { url } = await peer((_, { req }) => `${req.headers['user-agent']}\n`);
  const withContact = (contact) => (vi.stubEnv('COSIGNER_CONTACT', contact), openTiles(url).checkpoint());
  expect(await withContact('')).toBe(`tlog-cosigner/${version}\n`);
  expect(await withContact('a@log.example :)')).toBe(`tlog-cosigner/${version} (a@log.example :\\))\n`);
  await expect(withContact('a\r\nb: c')).rejects.toMatchObject({
    code: 'config',
    message: expect.stringContaining('$COSIGNER_CONTACT'),
  });
});
