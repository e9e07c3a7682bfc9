import { randomBytes } from 'node:crypto';
import { Point, verifyAsync } from '@noble/ed25519';
import { describe, expect, test } from 'vitest';
import { listOf } from '../../harness/lists.js';
import { toSpki } from '../../signers/algorithms.ts';
import { publicKeyBlob } from '../../signers/openssh.ts';
import { ownKeys } from '../../src/engine/keys.ts';
import { parseLogList } from '../../src/formats/log-list.ts';
import { weaknessOf } from '../../src/formats/weak-key.ts';
import { importState } from '../../src/operations/import/import.ts';
import { overview } from '../../src/server/overview.ts';
import { learnList } from '../../src/service/learn-logs.ts';
import { convertKey, inspect, Policy, verifySigsumProof } from '../../src/verify.ts';
import { NAME, tree, witness } from '../engine/helpers.js';
import { refusal } from '../formats/refusal.js';
import { ed25519Key, sha256, signatureLine, signedNote, treeHead } from '../support/logs.js';
import { sigsumProof } from '../support/proofs.js';
import { site } from '../support/site.js';

const P = 2n ** 255n - 19n;
const encode = (y) => Buffer.from(y.toString(16).padStart(64, '0'), 'hex').reverse();
const bothSigns = (y) => [encode(y), encode(y + 2n ** 255n)];
const IDENTITY = encode(1n);
const FORGERY = Buffer.concat([IDENTITY, Buffer.alloc(32)]);
const ORIGIN = 'weak.example';

const keyId = (key, type) => sha256(ORIGIN, '\n', [type], key).subarray(0, 4);
const vkey = (key, type = 1) =>
  `${ORIGIN}+${keyId(key, type).toString('hex')}+${Buffer.from([type, ...key]).toString('base64')}`;

test('every encoding of a point of small order is weak', () => {
  // A point times the order of the prime subgroup has small order.
  const { n } = Point.CURVE();
  const found = new Map();
  for (let i = 0; found.size < 8; i++) {
    let point;
    try {
      point = Point.fromBytes(sha256(String(i)));
    } catch {
      continue;
    }
    const { x, y } = point
      .multiply(n - 1n)
      .add(point)
      .toAffine();
    found.set(`${x} ${y}`, y);
  }
  const keys = [...found.values(), P, P + 1n].flatMap(bothSigns);
  for (const key of keys) expect(weaknessOf(key)).toContain('small order');
});

test('every other y that is not reduced is weak, and ordinary keys are not', () => {
  for (let y = P + 2n; y < 2n ** 255n; y++)
    for (const key of bothSigns(y)) expect(weaknessOf(key)).toContain('not canonically');
  for (let i = 0; i < 100; i++) expect(weaknessOf(ed25519Key('a').publicKey)).toBeUndefined();
});

describe.each([
  [IDENTITY, /small order/],
  [encode(P + 3n), /not canonically encoded/],
])('weak key %#', (key, cause) => {
  const hex = key.toString('hex');
  const log = ed25519Key('log.example').vkey;
  const sigsum = sigsumProof(sha256(''));
  const config = (changes) => () => site(changes).config();
  test.each(
    Object.entries({
      'a witness in hex': () => Policy.parse(`witness w ${hex}\nquorum w\n`),
      "a witness's vkey": () => Policy.parse(`witness w ${vkey(key, 4)}\nquorum w\n`),
      'a log in hex': () => Policy.parse(`log ${hex}\nquorum none\n`),
      "a log's vkey": () => Policy.parse(`log ${vkey(key)}\nquorum none\n`),
      ofKeys: () => Policy.ofKeys([log, vkey(key, 4)]),
      withLogs: () => Policy.ofKeys([log]).withLogs([hex]),
      'a configured log': config({ logs: [{ keys: [vkey(key)] }] }),
      'a retired key': config({ retiredKeys: [vkey(key, 4)] }),
      "a signer's key": () => ownKeys(NAME, [{ signer: { algorithm: 'ed25519', publicKey: key } }]),
      'a submitter': () =>
        verifySigsumProof(sigsum.proof, Policy.parse(sigsum.policy), { submitter: hex, message: sha256('') }),
      'an OpenSSH line': () =>
        convertKey(`ssh-ed25519 ${Buffer.from(publicKeyBlob(key)).toString('base64')}`, 'hex'),
      'a SubjectPublicKeyInfo': () => inspect(toSpki('ed25519', key).toString('base64')),
    }),
  )('is refused as %s', (_, action) => expect(refusal(action)).toMatch(cause));

  test('is skipped in a list', () => {
    const { logs, skipped } = parseLogList(Buffer.from(listOf([{ vkey: vkey(key) }, tree(0)])));
    expect(logs.map(({ origin }) => origin)).toEqual([tree(0).origin]);
    expect(skipped).toEqual([expect.stringMatching(cause)]);
  });

  test('disables an imported log, which keeps its tree', async () => {
    const w = await witness();
    const logs = [{ origin: ORIGIN, keys: [vkey(key)], tree: { size: 3n, root: sha256('') } }];
    const request = { source: 'litewitness', logs, keepsNotes: false, retiredKeys: [] };
    expect((await importState(w.engine, w.engine.logs, request)).logs).toMatchObject([
      { log: 'disabled', warning: expect.stringMatching(cause) },
    ]);
    expect(await w.head(ORIGIN)).toMatchObject({ size: 3n });
  });
});

test('a weak key in the state disables its own log, and no other', async () => {
  // The forgery passes a verifier that allows weak keys, as Node 20's does. Node 24's refuses them.
  expect(await verifyAsync(FORGERY, randomBytes(8), IDENTITY, { zip215: true })).toBe(true);
  const { engine, add } = await witness({ logs: [] });
  const { state, logs } = engine;
  const [good, later] = [tree(3), tree(3, 'leaf', 'later.example')];
  await state.append((await state.read()).header, [
    {
      kind: 'logs',
      logs: [
        { origin: ORIGIN, keys: [vkey(IDENTITY)], source: 'list' },
        { origin: good.origin, keys: [good.vkey], source: 'list' },
      ],
    },
  ]);
  const forged = signedNote(treeHead({ origin: ORIGIN }), signatureLine(ORIGIN, keyId(IDENTITY, 1), FORGERY));
  await expect(add(`old 0\n\n${forged}`)).rejects.toThrow('is disabled');
  await learnList(state, logs, [{ origin: later.origin, keys: [later.vkey], qpd: 100 }], 'list');
  for (const log of [good, later]) expect((await add(log.request(0n))).note).toContain(NAME);
  expect((await overview(state, logs)).map(({ status }) => status)).toEqual(['active', 'active', 'disabled']);
});
