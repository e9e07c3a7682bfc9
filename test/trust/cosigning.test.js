import { generateKeyPairSync } from 'node:crypto';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { expect, test } from 'vitest';
import { memorySigner } from '../../signers/memory.ts';
import { fakeClock, outcome, testEngine } from '../support/engine.js';
import {
  cosignatureKey,
  ecdsaKey,
  ed25519Key,
  mlDsaKey,
  mlDsaMessage,
  rfc6962Key,
  signatureLine,
  signedNote,
  treeHead,
} from '../support/logs.js';

const add = (engine, head, ...lines) => engine.addCheckpoint(`old 0\n\n${signedNote(head, ...lines)}`);
const head = treeHead();

test.each(
  [ed25519Key, ecdsaKey, cosignatureKey, rfc6962Key, mlDsaKey].map((make) => [make.name, make(head.origin)]),
)('a log with an %s is cosigned', async (_, key) => {
  const engine = await testEngine({ logs: [{ keys: [key.vkey] }] });
  const line = key.line(head);
  expect((await add(engine, head, line)).note).toContain(`${signedNote(head, line)}— ${engine.name} `);
});

test('our cosignatures are what the specification gives: only Ed25519 signs extension lines', async () => {
  const [name, seconds] = ['witness.example/w1', 0x6b49d201n];
  const extended = treeHead({ extensions: ['Timestamp: 1'] });
  const [log, pair] = [ecdsaKey(head.origin), generateKeyPairSync('ed25519')];
  const seed = pair.privateKey.export({ format: 'der', type: 'pkcs8' }).subarray(-32);
  const mlDsa = memorySigner('ml-dsa-44');
  const keys = [memorySigner('ed25519', seed), mlDsa];
  const engine = await testEngine({
    name,
    keys,
    clock: fakeClock(Number(seconds) * 1000),
    logs: [{ keys: [log.vkey] }],
  });

  const { note } = await add(engine, extended, log.line(extended));
  expect(note).toContain(cosignatureKey(name, pair).line(extended, seconds));
  const last = Buffer.from(note.split(' ').at(-1), 'base64');
  expect(last.subarray(0, 4)).toEqual(mlDsaKey(name, mlDsa).keyId);
  expect(last.toString('hex', 4, 12)).toBe('000000006b49d201');
  expect(ml_dsa44.verify(last.subarray(12), mlDsaMessage(name, seconds, head), mlDsa.publicKey)).toBe(true);
});

test('one key may serve several origins, none of them its name', async () => {
  const key = ed25519Key('sum.example');
  const origins = ['go.sum database tree', 'another tree - 2'];
  const engine = await testEngine({ logs: origins.map((origin) => ({ origin, keys: [key.vkey] })) });
  const heads = [...origins, key.name].map((origin) => treeHead({ origin }));
  const outcomes = await Promise.all(heads.map((each) => outcome(add(engine, each, key.line(each)))));
  expect(outcomes).toEqual(['ok', 'ok', 'unknown-log']);
});

test("strangers' lines are ignored, and a failing line of the log's key is refused", async () => {
  const key = ed25519Key(head.origin);
  const engine = await testEngine({ logs: [{ keys: [key.vkey] }] });
  const forged = signatureLine(key.name, key.keyId, Buffer.alloc(64));
  const grease = signatureLine(
    key.name,
    key.keyId.map((byte) => byte ^ 1),
    [1, 2, 3],
  );
  expect(await outcome(add(engine, head, key.line(head), forged))).toBe('bad-signature');
  expect(await outcome(add(engine, head, cosignatureKey('w2').line(head), grease, key.line(head)))).toBe(
    'ok',
  );
});
