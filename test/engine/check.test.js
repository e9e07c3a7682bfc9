import { expect, test, vi } from 'vitest';
import { encodeVkey } from '../../src/formats/vkey.ts';
import { memoryLog } from '../../src/testing.ts';
import { outcome } from '../support/engine.js';
import { fails, gate } from '../support/faults.js';
import { BOTH, ecdsaLog, expectSubtree, NAME, NOW, ORIGIN, tree, witness } from './helpers.js';

const log = tree(5);
const own = tree(3, 'leaf', NAME);

/** A witness that holds `log`, with a check that passes everything until it is told otherwise. */
async function checking() {
  const check = vi.fn(() => true);
  const made = await witness({ algorithms: BOTH, logs: [log, { own: true }], check });
  const { note } = await made.add(log.request());
  check.mockClear();
  const requests = [
    () => made.subtree(log.subtreeRequest(2n, 4n, note)),
    () => made.add(log.request(5n)),
    () => made.add(tree(8).request(5n)),
    () => made.sign(own.unsignedRequest()),
  ];
  return { ...made, check, note, requests };
}

test('the check is shown each subtree, repeat, new tree and own tree, once', async () => {
  const { check, requests } = await checking();
  for (const request of requests) await request();
  const checkpoint = (of, oldSize) => {
    return { kind: 'checkpoint', origin: of.origin, size: of.size, root: of.hash(), extensions: [], oldSize };
  };
  expect(check.mock.calls.flat()).toEqual([
    { kind: 'subtree', origin: ORIGIN, start: 2n, end: 4n, hash: log.hash(2n, 4n) },
    checkpoint(log, 5n),
    checkpoint(tree(8), 5n),
    checkpoint(own, 0n),
  ]);
});

test.each([
  ['says no', () => false, 'refused'],
  ['says no later', async () => false, 'refused'],
  ['says nothing', () => undefined, 'refused'],
  ['says something else', () => 'true', 'refused'],
  ['rejects', fails('private detail'), 'unavailable'],
  ['throws', () => JSON.parse('private detail'), 'unavailable'],
])('a check that %s stops the signing', async (_, verdict, code) => {
  const { check, requests, keys, store } = await checking();
  const before = await store.heads();
  check.mockImplementation(verdict);
  for (const request of requests)
    await expect(request()).rejects.toMatchObject({ code, message: expect.not.stringContaining('private') });
  expect(keys.map(({ calls }) => calls)).toEqual([1, 1]);
  expect(await store.heads()).toEqual(before);
});

test('the check sees only what has been verified, and cannot wave the rest through', async () => {
  const { check, add, subtree, note } = await checking();
  const outcomes = [
    add(`old 5\n\n${memoryLog(ORIGIN).checkpoint()}`),
    add(tree(8, 'fork').request(5n)),
    add(tree(8).request()),
    subtree(log.subtreeRequest(2n, 4n, log.checkpoint())),
    subtree(tree(5, 'fork').subtreeRequest(2n, 4n, note)),
  ].map(outcome);
  expect(await Promise.all(outcomes)).toEqual([
    'bad-signature',
    'inconsistent',
    'conflict',
    'bad-signature',
    'inconsistent',
  ]);
  expect(check).not.toHaveBeenCalled();
});

test('a check that scribbles on its argument changes nothing that is signed', async () => {
  const { check, requests, times, engine, head } = await checking();
  check.mockImplementation((statement) => {
    (statement.root ?? statement.hash).fill(0);
    Object.assign(statement, { size: 1n, end: 3n });
    return true;
  });
  expectSubtree(await requests[0](), encodeVkey(engine.keys[1]), log, 2n, 4n);
  expect(times(await requests[2]())).toEqual([NOW, NOW]);
  expect(await head()).toMatchObject({ size: 8n, root: tree(8).hash() });
});

test('the check is shown extension lines', async () => {
  const [check, signing] = [vi.fn(() => true), ecdsaLog()];
  const { add } = await witness({ logs: [signing], check });
  await add(`old 0\n\n${signing.signed(5, log.hash(), 'Timestamp: 1\n')}`);
  expect(check.mock.calls).toMatchObject([[{ extensions: ['Timestamp: 1'] }]]);
});

test('a slow check does not hold up its log, and an overtaken request is refused unsigned', async () => {
  const { check, add, signer } = await checking();
  const { hold, pass } = gate();
  check.mockImplementation(() => pass().then(() => true));
  const { reached, release } = hold();
  const slow = outcome(add(log.fork().append('fork').request(5n)));
  await reached;
  await add(tree(8).request(5n));
  release();
  expect(await slow).toBe('conflict');
  expect(signer.calls).toBe(2);
});
