import { expect, test } from 'vitest';
import { ORIGIN, tree, witness } from '../engine/helpers.js';
import { outcome } from '../support/engine.js';
import { fails, misreads } from '../support/faults.js';
import { sha256, signatureLine } from '../support/logs.js';
import { publicUrl } from './helpers.js';

const HASH = sha256(ORIGIN).toString('hex');
const OTHER = 'Another log — with spaces';

async function monitored(options) {
  const made = await witness({ logs: [tree(0), { origin: OTHER, keys: [tree(0).vkey] }] });
  const url = await publicUrl(made.engine, options);
  async function get(path = `/${HASH}/checkpoint`, method = 'GET') {
    const response = await fetch(url + path, { method });
    const headers = Object.fromEntries(response.headers);
    return { status: response.status, headers, body: await response.text() };
  }
  return { ...made, get };
}

test('a monitor gets the latest cosigned checkpoint, without junk lines or refused trees', async () => {
  const { add, get, signer } = await monitored();
  expect((await get()).status).toBe(404);
  for (const [log, old] of [
    [tree(3), 0n],
    [tree(5), 3n],
  ]) {
    const { signatures } = await add(log.request(old) + signatureLine('junk', [1, 2, 3, 4], [5]));
    expect(await outcome(add(tree(Number(log.size), 'fork').request(log.size)))).toBe('inconsistent');
    expect(await get()).toMatchObject({
      status: 200,
      body: log.checkpoint() + signatures,
      headers: {
        'content-type': 'text/plain; charset=utf-8',
        'cache-control': 'no-cache',
        'access-control-allow-origin': '*',
      },
    });
  }
  expect(signer.calls).toBe(2);
});

test('only the lower-case hash of a cosigned origin, below the prefix, finds it', async () => {
  const { add, get } = await monitored({ pathPrefix: '/w' });
  const { note } = await add(tree(3).request());
  expect((await get(`/w/${HASH}/checkpoint?fresh=1`)).body).toBe(note);
  for (const path of [
    `/${HASH}/checkpoint`,
    `/w/${HASH.toUpperCase()}/checkpoint`,
    `/w/${HASH.slice(1)}/checkpoint`,
    `/w/${HASH}/checkpoint/`,
    `/w/${encodeURIComponent(ORIGIN)}/checkpoint`,
    `/w/${sha256(OTHER).toString('hex')}/checkpoint`,
  ])
    expect((await get(path)).status, path).toBe(404);
});

test('HEAD gives the length, and POST is refused', async () => {
  const { add, get } = await monitored();
  const { note } = await add(tree(3).request());
  const headers = { 'content-length': `${Buffer.byteLength(note)}` };
  expect(await get(undefined, 'HEAD')).toMatchObject({ status: 200, body: '', headers });
  expect((await get(undefined, 'POST')).status).toBe(405);
});

test('a look-up needs no signer and no list of all logs', async () => {
  const { add, get, store, signer } = await monitored();
  const { note } = await add(tree(3).request());
  signer.fault = store.faults.heads = store.faults.logs = fails('not needed');
  expect(await get()).toMatchObject({ status: 200, body: note });
});

test.each([
  ['no note', 404, { note: undefined }],
  ['a note of another tree', 503, { size: 4n }],
  [
    "another log's tree",
    503,
    { origin: 'log.example/b', note: tree(3, 'leaf', 'log.example/b').checkpoint() },
  ],
])('a row with %s gives %i', async (_, status, changes) => {
  const { add, get, store } = await monitored();
  await add(tree(3).request());
  store.faults.read = misreads(changes);
  expect(await get()).toMatchObject({ status, body: expect.stringMatching(/^[^—\n]+\n$/) });
});
