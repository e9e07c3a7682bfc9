import { generateKeyPairSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { originHash } from '../../src/formats/checkpoint.ts';
import { encodeSignatureLines } from '../../src/formats/note.ts';
import { encodeVkey } from '../../src/formats/vkey.ts';
import { memorySigner } from '../../src/testing.ts';
import { outcome, testEngine } from '../support/engine.js';
import { fails } from '../support/faults.js';
import { cosignatureKey, ed25519Key, treeHead } from '../support/logs.js';
import { BOTH, entry, expectSubtree, NAME, NOW, refusal, tree, witness } from './helpers.js';

const own = (size, prefix) => tree(size, prefix, NAME);
const ownLog = (options) =>
  witness({ algorithms: BOTH, types: ['log'], logs: [{ own: true }, tree(0)], ...options });

test.each([
  ['log', ed25519Key],
  ['cosignature', cosignatureKey],
])(
  'a key of type %s signs as its specification says, and a witness takes the result',
  async (type, model) => {
    const pair = generateKeyPairSync('ed25519');
    const seed = pair.privateKey.export({ format: 'der', type: 'pkcs8' }).subarray(-32);
    const keys = [{ signer: memorySigner('ed25519', seed), type }];
    const engine = await testEngine({ name: NAME, keys, logs: [{ own: true }] });
    const head = treeHead({ origin: NAME, root: own(5).hash(), extensions: ['more'] });
    const key = model(NAME, pair);
    const { note, signatures } = await engine.signCheckpoint(`old 0\n\n${head.text}`);
    expect(engine.keys.map(encodeVkey)).toEqual([key.vkey]);
    expect(signatures).toBe(key.line(head, NOW));
    expect(note).toBe(`${head.text}\n${signatures}`);
    const other = await testEngine({ name: 'other.example', logs: [{ keys: [key.vkey] }] });
    expect((await other.addCheckpoint(`old 0\n\n${note}`)).size).toBe(5n);
  },
);

test('an own log grows, and a repeat is signed afresh but once a second', async () => {
  const { sign, times, clock, keys } = await ownLog();
  expect(times(await sign(own(0).unsignedRequest()))).toEqual([0n, NOW]);
  const first = await sign(own(5).unsignedRequest());
  expect(await sign(`${own(5).unsignedRequest(5n)}\n`)).toEqual({ ...first, index: undefined });
  expect(keys.map(({ calls }) => calls)).toEqual([2, 2]);
  clock.advance(1000);
  expect(times(await sign(own(5).unsignedRequest(5n)))).toEqual([0n, NOW + 1n]);
  expect((await sign(own(8).unsignedRequest(5n))).size).toBe(8n);
});

test.each([
  ['a fork of the same size', own(5, 'fork').unsignedRequest(5n), { code: 'inconsistent' }],
  ['a larger fork', own(8, 'fork').unsignedRequest(5n), { code: 'inconsistent' }],
  [
    'a restored database',
    own(3)
      .append(...'abc')
      .unsignedRequest(3n),
    { code: 'conflict', size: 5n },
  ],
  ['a fresh start', own(8).unsignedRequest(), { code: 'conflict', size: 5n }],
  ['a rollback', own(3).unsignedRequest().replace('old 0', 'old 5'), { code: 'malformed' }],
  ['a checkpoint with a signature line', own(8).request(5n), { code: 'malformed' }],
  ['a log that we only witness', tree(5).unsignedRequest(), { code: 'unknown-log' }],
  ['an unknown log', tree(5, 'leaf', 'other').unsignedRequest(), { code: 'unknown-log' }],
])('%s is refused before anything is signed', async (_, body, error) => {
  const { sign, head, keys, store, alarms } = await ownLog();
  await sign(own(5).unsignedRequest());
  const before = await head(NAME);
  await expect(sign(body)).rejects.toMatchObject(error);
  expect(keys.map(({ calls }) => calls)).toEqual([1, 1]);
  expect([await head(NAME), await head()]).toEqual([before, undefined]);
  // Nobody has signed the refused tree, so it is evidence of nothing.
  expect([await store.evidence(), alarms]).toEqual([[], []]);
});

test('of rival trees sent at once, one is signed', async () => {
  const { sign, signer } = await ownLog();
  const results = await Promise.all([...'abcd'].map((x) => outcome(sign(own(5, x).unsignedRequest()))));
  expect(results.toSorted()).toEqual(['conflict', 'conflict', 'conflict', 'ok']);
  expect(signer.calls).toBe(1);
});

test('a failed key or commit releases nothing and binds nothing', async () => {
  const { sign, keys, store, head } = await ownLog();
  keys[1].fault = fails('unplugged');
  expect(await outcome(sign(own(5).unsignedRequest()))).toBe('unavailable');
  keys[1].fault = undefined;
  store.faults.write = fails('disk');
  expect(await outcome(sign(own(5).unsignedRequest()))).toBe('unavailable');
  expect(await head(NAME)).toBeUndefined();
});

test('extension lines are refused when no key would cover them', async () => {
  const body = `${own(5).unsignedRequest()}more\n`;
  const { sign } = await ownLog({ algorithms: ['ml-dsa-44'], types: [] });
  await expect(sign(body)).rejects.toEqual(refusal('malformed', 'extension'));
  expect((await (await ownLog()).sign(body)).note).toContain('\nmore\n\n');
});

test("a key of type log never signs, nor vouches, for another's log", async () => {
  const { add, subtree, times, signer, engine } = await ownLog();
  const log = tree(5);
  const result = await add(log.request());
  expect(times(result)).toEqual([NOW]);
  expect(signer.calls).toBe(0);
  const plain = await memorySigner('ed25519', NAME).sign(Buffer.from(log.checkpoint().split('\n—')[0]));
  const line = encodeSignatureLines([{ name: NAME, keyId: engine.keys[0].keyId, signature: plain }]);
  expect(await outcome(subtree(log.subtreeRequest(2n, 4n, log.checkpoint() + line)))).toBe('bad-signature');
});

test.each([
  ["another's log with only a log key", { algorithms: ['ed25519'] }, 'never signs'],
  ['an ML-DSA key of type log', { types: ['log', 'log'] }, 'only an Ed25519 key'],
  ['an own log with keys', { logs: [entry(tree(0), { own: true })] }, 'Remove "keys"'],
])('%s is refused at the start', async (_, options, words) => {
  await expect(ownLog(options)).rejects.toEqual(refusal('config', words));
});

test.each([NAME, 'oid/1.3.6.1.4.1.32473.1.0.1'])(
  'the own log %s is for local callers only',
  async (origin) => {
    const { sign, add, engine } = await ownLog({ logs: [{ origin, own: true }] });
    const log = tree(5, 'leaf', origin);
    const { note } = await sign(log.unsignedRequest());
    const request = log.subtreeRequest(2n, 4n, note);
    expectSubtree(
      (await engine.signSubtree(request, 'local')).signatures,
      encodeVkey(engine.keys[1]),
      log,
      2n,
      4n,
    );
    expect(await engine.latest(originHash(origin), 'local')).toBe(note);

    for (const logs of [[{ origin, own: true }], [{ origin, own: true, disabled: true }], []]) {
      engine.logs.configure(logs);
      await expect(add(`old 5\n\n${note}`)).rejects.toEqual(refusal('unknown-log', 'not known'));
      await expect(engine.signSubtree(request, 'public')).rejects.toEqual(
        refusal('unknown-log', 'not known'),
      );
      expect(await engine.latest(originHash(origin), 'public')).toBeUndefined();
    }
  },
);

test('a disabled own log is not signed', async () => {
  const { sign } = await ownLog({ logs: [{ own: true, disabled: true }] });
  await expect(sign(own(5).unsignedRequest())).rejects.toEqual(refusal('unknown-log', 'disabled'));
});
