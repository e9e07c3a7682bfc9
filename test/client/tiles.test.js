import { readFileSync, rmSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { tileIn, tilePath } from '../../src/formats/tile.ts';
import { coveringSubtrees, openTiles, Policy, prove, verifyProof } from '../../src/index.ts';
import { fileIn, flipBit, logOfSize, peer, silentPeer, tiledLog } from './helpers.js';

const hex = (hashes) => hashes.map((hash) => Buffer.from(hash).toString('hex'));
const refusal = (code, words) => ({ code, message: expect.stringContaining(words) });

test.each([
  [1n, 0n, 0n, 'tile/0/000.p/1'],
  [256n, 0n, 0n, 'tile/0/000'],
  [256n, 1n, 0n, 'tile/1/000.p/1'],
  [256_255n, 0n, 1000n, 'tile/0/x001/000.p/255'],
  [2n ** 40n, 1n, 1_234_067n, 'tile/1/x001/x234/067'],
  [2n ** 63n - 1n, 0n, 2n ** 55n - 1n, 'tile/0/x036/x028/x797/x018/x963/967.p/255'],
])('in a tree of size %s, level %s and index %s are at %s', (size, level, index, path) => {
  expect(tilePath(tileIn(size, level, index))).toBe(path);
});

test.each([1, 2, 255, 256, 257, 512, 65_536, 65_793])(
  'proofs in a tree of size %i are those of the whole tree',
  async (size) => {
    const { log, tiles, tree } = tiledLog(size);
    const leaf = fc.bigInt(0n, log.size - 1n);
    await fc.assert(
      fc.asyncProperty(leaf, leaf, async (a, b) => {
        const [start, end] = a < b ? [a, b + 1n] : [b, a + 1n];
        expect(hex(await tiles.consistencyProof(tree, end))).toEqual(hex(log.proof(0n, end)));
        for (const range of [{ start, end: start + 1n }, ...coveringSubtrees({ start, end })]) {
          const { subtree, proof } = await tiles.subtree(tree, range);
          expect(hex([subtree.hash, ...proof])).toEqual(
            hex([log.hash(range.start, range.end), ...log.proof(range.start, range.end)]),
          );
        }
      }),
      {
        seed: 1,
        numRuns: 20,
        examples: [
          [0n, log.size - 1n],
          [log.size - 1n, log.size - 1n],
        ],
      },
    );
  },
);

describe.each([
  ['a folder', (dir) => dir],
  [
    'a URL',
    async (dir) => `${(await peer(({ path }) => fileIn(dir, path.replace(/^\/log\/(?!\/)/, '')))).url}/log/`,
  ],
])('%s', (_, locate) => {
  async function open(size) {
    const made = tiledLog(size);
    return { ...made, tiles: openTiles(await locate(made.dir)) };
  }

  test('gives the checkpoint, or says that it has none', async () => {
    const { log, dir, tiles } = await open(3);
    expect(await tiles.checkpoint()).toBe(log.checkpoint());
    rmSync(join(dir, 'checkpoint'));
    await expect(tiles.checkpoint()).rejects.toMatchObject(
      refusal('unavailable', 'does not have a checkpoint'),
    );
  });

  test('falls back from a partial tile to the full one, and names a tile that is missing', async () => {
    const { log, dir, tiles, tree } = await open(300);
    rmSync(join(dir, 'tile/0/001.p'), { recursive: true });
    await expect(tiles.consistencyProof(tree, 7n)).rejects.toMatchObject(
      refusal('unavailable', 'tile/0/001.p/44'),
    );
    logOfSize(600).writeTiles(dir);
    expect(hex(await tiles.consistencyProof(tree, 7n))).toEqual(hex(log.proof(0n, 7n)));
  });

  test.each([
    ['the leaf itself', 'tile/0/000', 6],
    ['a sibling', 'tile/0/000', 255],
    ['the right edge', 'tile/0/002.p/88', 87],
    ['a higher level', 'tile/1/000.p/2', 1],
  ])('catches a flipped bit in %s', async (_, path, at) => {
    const { log, dir, tiles, tree } = await open(600);
    flipBit(join(dir, path), 32 * at);
    const corrupt = refusal('inconsistent', "do not lead to the checkpoint's root");
    await expect(tiles.consistencyProof(tree, 7n)).rejects.toMatchObject(corrupt);
    await expect(tiles.subtree(tree, { start: 4n, end: 8n })).rejects.toMatchObject(corrupt);
    await expect(prove(log.checkpoint(), { tiles, index: 6n })).rejects.toMatchObject(corrupt);
  });

  test.each([0, 8160, 8193])('refuses a full tile of %i bytes', async (length) => {
    const { dir, tiles, tree } = await open(256);
    truncateSync(join(dir, 'tile/0/000'), length);
    await expect(tiles.consistencyProof(tree, 7n)).rejects.toMatchObject(
      refusal('inconsistent', `has ${length} bytes`),
    );
  });
});

describe('over HTTP', () => {
  async function proofVia(answer) {
    const { log, dir, tree } = tiledLog(300);
    logOfSize(600).writeTiles(dir);
    const { url, requests } = await peer(({ path }) => answer(path, fileIn(dir, path.replace('/moved', ''))));
    expect(hex(await openTiles(url).consistencyProof(tree, 7n))).toEqual(hex(log.proof(0n, 7n)));
    return requests.map(({ path }) => path).sort();
  }
  const gzip = (bytes) => [200, gzipSync(bytes), { 'content-encoding': 'gzip' }];

  test('only the needed tiles are read, once each', async () => {
    expect(await proofVia((_, file) => file)).toEqual(['/tile/0/000', '/tile/0/001.p/44']);
  });

  test.each([403, 410])('%i on a partial tile leads to the full one', async (status) => {
    expect(await proofVia((path, file) => (path.includes('.p') ? [status] : file))).toContain('/tile/0/001');
  });

  test('an empty 404 that claims to be gzip is still a 404', async () => {
    const gone = [404, '', { 'content-encoding': 'gzip', 'content-length': 0 }];
    expect(await proofVia((path, file) => (path.includes('.p') ? gone : file))).toContain('/tile/0/001');
  });

  test('redirects and gzip are followed', async () => {
    expect(
      await proofVia((path, file) =>
        path.startsWith('/moved') ? gzip(file) : [302, '', { location: `/moved${path}` }],
      ),
    ).toHaveLength(4);
  });

  test.each([
    ['it answered 418: "oops"', () => [418, 'oops']],
    ['larger than 131072 bytes', () => gzip(Buffer.alloc(1 << 20))],
    ['incorrect header check', () => [200, 'plain', { 'content-encoding': 'gzip' }]],
    ['redirects more than 5 times', (path) => [301, '', { location: path }]],
    ['not an http or https URL', () => [301, '', { location: 'data:,tile' }]],
    ['without an answer', () => [101, '', { connection: 'upgrade', upgrade: 'other' }]],
  ])('a failure says: %s', async (words, answer) => {
    await expect(proofVia(answer)).rejects.toMatchObject(refusal('unavailable', words));
  });

  test('one failure ends the other reads', async () => {
    const { url, requests } = await peer(() => (requests.length === 2 ? [418] : undefined));
    await expect(openTiles(url).consistencyProof(tiledLog(300).tree, 7n)).rejects.toThrow('418');
    await expect
      .poll(() => requests, { timeout: 10_000 })
      .toMatchObject([{ closed: true }, { closed: true }]);
  });

  test('a silent log is given up after 30 seconds', async () => {
    const { url } = await silentPeer();
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => vi.useRealTimers());
    const reading = openTiles(url).checkpoint();
    vi.advanceTimersByTime(30_000);
    await expect(reading).rejects.toMatchObject(refusal('unavailable', 'no answer came in time'));
  });
});

test('what is no folder, and what is no subtree, are wrong usage', async () => {
  const { dir, tiles, tree } = tiledLog(5);
  for (const location of ['', join(dir, 'none'), join(dir, 'checkpoint')])
    expect(() => openTiles(location)).toThrow('there is no folder');
  await expect(tiles.subtree(tree, { start: 1n, end: 3n })).rejects.toMatchObject({ code: 'config' });
  await expect(tiles.consistencyProof(tree, 6n)).rejects.toMatchObject({ code: 'config' });
});

describe('prove', () => {
  test('writes the format of tlog-proof, with the checkpoint verbatim', async () => {
    const { log, dir, tiles } = tiledLog(2);
    const sibling = readFileSync(join(dir, 'tile/0/000.p/2')).toString('base64', 0, 32);
    expect(await prove(log.checkpoint(), { tiles, index: 1n, extra: Buffer.from('hi') })).toBe(
      `c2sp.org/tlog-proof@v1\nextra aGk=\nindex 1\n${sibling}\n\n${log.checkpoint()}`,
    );
  });

  test.each([
    [1, 0n],
    [257, 255n],
    [257, 256n],
  ])('in a tree of size %i, leaf %s verifies', async (size, index) => {
    const { log, tiles } = tiledLog(size);
    const proof = await prove(log.checkpoint(), { tiles, index, extra: new Uint8Array() });
    expect(verifyProof(proof, Policy.ofKeys([log.vkey]), { leaf: Buffer.from(`leaf ${index}`) }).index).toBe(
      index,
    );
  });

  test('refuses a leaf outside the tree, and a proof too large to verify', async () => {
    const { log, tiles } = tiledLog(2);
    for (const index of [-1n, 2n])
      await expect(prove(log.checkpoint(), { tiles, index })).rejects.toThrow(`no leaf ${index}`);
    await expect(
      prove(log.checkpoint(), { tiles, index: 0n, extra: Buffer.alloc(100_000) }),
    ).rejects.toMatchObject({ code: 'too-large' });
  });
});
