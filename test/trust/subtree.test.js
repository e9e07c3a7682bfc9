import { generateKeyPairSync, sign } from 'node:crypto';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { expect, test } from 'vitest';
import { verifySubtreeSignature } from '../../src/verify.ts';
import { refusal } from '../formats/refusal.js';
import {
  cosignatureKey,
  mlDsaKey,
  sha256,
  signatureLine,
  subtreeMessage,
  treeHead,
} from '../support/logs.js';
import { describeVectors, readVector, vectors } from '../support/vectors.js';

const [NAME, ORIGIN] = ['witness.example/w1', 'log.example/a'];
const SUBTREE = { start: 8n, end: 13n, hash: sha256('subtree') };
const BAD = /^bad-signature: .* has no valid signature on this subtree$/;
const pair = ml_dsa44.keygen(sha256('seed'));
const key = mlDsaKey(NAME, pair);

function signed(subtree, seconds = 0n, { secretKey } = pair) {
  const time = Buffer.alloc(8);
  time.writeBigUInt64BE(seconds);
  const bare = ml_dsa44.sign(subtreeMessage(NAME, seconds, ORIGIN, subtree), secretKey);
  return { bare, line: signatureLine(NAME, key.keyId, Buffer.concat([time, bare])) };
}

const bareReply = (bytes) => `${Buffer.from(bytes).toString('base64')}\n`;
const good = signed(SUBTREE);
const open = (reply, changes) =>
  verifySubtreeSignature(reply, { vkey: key.vkey, origin: ORIGIN, subtree: SUBTREE, ...changes });
const verdict = (reply, changes) => refusal(() => open(reply, changes));

test("the key's line is found among others, and given whole and bare", () => {
  const others = [mlDsaKey(NAME).line(treeHead()), signatureLine('stranger', key.keyId, [1, 2, 3])];
  const { line, bare } = open(Buffer.from(others[0] + good.line + others[1]));
  expect(line).toBe(good.line);
  expect(Buffer.from(bare)).toEqual(Buffer.from(good.bare));
  expect(verdict(others.join(''))).toMatch(BAD);
});

test.each([
  ['another origin', { origin: 'log.example/b' }],
  ['an origin too long to be signed', { origin: 'o'.repeat(256) }],
  ['another start', { subtree: { ...SUBTREE, start: 0n } }],
  ['another end', { subtree: { ...SUBTREE, end: 14n } }],
  [
    'an end that is the same in 64 bits',
    { subtree: { ...SUBTREE, start: 8n + 2n ** 64n, end: 13n + 2n ** 64n } },
  ],
  ['another hash', { subtree: { ...SUBTREE, hash: sha256('other') } }],
  ['another key', { vkey: mlDsaKey(NAME).vkey }],
])('a signature does not hold for %s', (_, changes) => {
  for (const reply of [good.line, bareReply(good.bare)]) expect(verdict(reply, changes)).toMatch(BAD);
});

test.each([
  ['a range that is no subtree', { ...SUBTREE, start: 7n }],
  ['a short hash', { ...SUBTREE, hash: SUBTREE.hash.subarray(1) }],
  ['a long hash', { ...SUBTREE, hash: Buffer.alloc(33) }],
])('%s is refused, though the key has signed it', (_, subtree) => {
  expect(verdict(signed(subtree).line, { subtree })).toMatch(BAD);
});

test('a cosignature with a timestamp is refused in either form, even on the whole tree', () => {
  for (const subtree of [SUBTREE, { ...SUBTREE, start: 0n }]) {
    const { line, bare } = signed(subtree, 1_700_000_000n);
    expect(verdict(line, { subtree })).toMatch(
      /^bad-signature: .*with a timestamp is not a subtree signature$/,
    );
    expect(verdict(bareReply(bare), { subtree })).toMatch(BAD);
  }
});

test('a timestamp that was put on a subtree signature afterwards is refused', () => {
  const line = signatureLine(NAME, key.keyId, Buffer.concat([Buffer.alloc(8, 1), good.bare]));
  expect(verdict(line)).toMatch(/^bad-signature: /);
});

test('a bare reply gives the same result as the line, and a short one is named', () => {
  expect(open(Buffer.from(bareReply(good.bare))).line).toBe(good.line);
  expect(Buffer.from(open(bareReply(good.bare)).bare)).toEqual(Buffer.from(good.bare));
  expect(verdict(bareReply(good.bare.subarray(1)))).toMatch(/^malformed: .*2420 bytes, not 2419/);
  expect(verdict(bareReply(good.bare).repeat(2))).toMatch(/^malformed: /);
});

test('a bad line of the key spoils a good one, in either order', () => {
  for (const bad of [signed(SUBTREE, 0n, ml_dsa44.keygen()).line, signatureLine(NAME, key.keyId, [1])])
    for (const reply of [bad, bad + good.line, good.line + bad]) expect(verdict(reply)).toMatch(BAD);
});

test('an Ed25519 key vouches for no subtree, even by signing its message', () => {
  const edPair = generateKeyPairSync('ed25519');
  const ed25519 = cosignatureKey(NAME, edPair);
  const bare = sign(null, subtreeMessage(NAME, 0n, ORIGIN, SUBTREE), edPair.privateKey);
  const line = signatureLine(NAME, ed25519.keyId, Buffer.concat([Buffer.alloc(8), bare]));
  expect(verdict(line, { vkey: ed25519.vkey })).toMatch(BAD);
});

test.each(['', 'not found\n', good.line.trimEnd()])(
  'a reply that is no list of lines is malformed: %#',
  (reply) => {
    expect(verdict(reply)).toMatch(/^malformed: /);
  },
);

describeVectors("another implementation's subtree signature", () => {
  test('verifies on [8, 16), and not on its neighbour', () => {
    const [{ file, keys, subtree: stated }] = vectors('subtree-signature');
    const subtree = { start: 8n, end: 16n, hash: Buffer.from(stated.hash_hex, 'hex') };
    const options = { vkey: keys[0], origin: stated.origin, subtree };
    expect(open(readVector(file), options).line).toBe(`${readVector(file)}`);
    expect(verdict(readVector(file), { ...options, subtree: { ...subtree, end: 15n } })).toMatch(BAD);
  });
});
