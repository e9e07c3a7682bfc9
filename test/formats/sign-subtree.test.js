import fc from 'fast-check';
import { expect, test } from 'vitest';
import { base64 } from '../../src/formats/encoding.ts';
import { encodeSignSubtree, parseSignSubtree } from '../../src/formats/sign-subtree.ts';
import { ed25519Key, sha256, signedNote, treeHead } from '../support/logs.js';
import { refusal } from './refusal.js';

const head = treeHead({ size: 14n });
const NOTE = signedNote(head, ed25519Key(head.origin).line(head));
const [HASH, NODE] = ['subtree', 'node'].map((text) => sha256(text).toString('base64'));
const body = (...lines) => `${lines.join('\n')}\n\n${NOTE}`;
const GOOD = body('subtree 8 13', HASH, NODE);

test.each([
  [8n, 13n, 0],
  [0n, 1n, 1],
  [2n ** 63n - 2n, 2n ** 63n - 1n, 63],
])('[%s, %s) with %i proof lines is read exactly, and written back the same', (start, end, count) => {
  const hashes = Array.from({ length: count }, (_, i) => base64(sha256([i])));
  const text = body(`subtree ${start} ${end}`, HASH, ...hashes);
  const { subtree, proof, checkpoint } = parseSignSubtree(Buffer.from(text));
  expect({ ...subtree, hash: base64(subtree.hash) }).toEqual({ start, end, hash: HASH });
  expect(proof.map(base64)).toEqual(hashes);
  expect(checkpoint).toMatchObject({ text: head.text, signatures: [{ name: head.origin }] });
  expect(encodeSignSubtree({ subtree, proof }, NOTE)).toBe(text);
});

test.each([
  ...['old 8', 'subtree 8', 'subtree 8 13 14', 'subtree  8 13', 'Subtree 8 13', ' subtree 8 13'].map(
    (first) => [first, body(first, HASH), /subtree START END/],
  ),
  ...['08', '-8', '+8', '0x8', '8.0', '', `${2n ** 63n}`].flatMap((number) => [
    [`the start "${number}"`, body(`subtree ${number} 13`, HASH), /subtree's start/],
    [`the end "${number}"`, body(`subtree 8 ${number}`, HASH), /subtree's end/],
  ]),
  ['no hash', body('subtree 8 13'), /subtree's hash/],
  ['a hash in hex', body('subtree 8 13', sha256().toString('hex')), /subtree's hash/],
  ['a hash without padding', body('subtree 8 13', HASH.slice(0, -1)), /subtree's hash/],
  ['a short proof line', body('subtree 8 13', HASH, 'AAAA'), /proof line/],
  ['64 proof lines', body('subtree 8 13', HASH, ...Array(64).fill(NODE)), /more than 63/],
  ['no checkpoint', `subtree 8 13\n${HASH}\n`, /empty line/],
  ['an unsigned checkpoint', GOOD.replace(NOTE, head.text), /signature/],
  ['CRLF', GOOD.replaceAll('\n', '\r\n'), /CRLF/],
  ['no final newline', GOOD.trimEnd(), /newline/],
])('a refusal names the cause: %s', (_, text, cause) => {
  const said = refusal(() => parseSignSubtree(text));
  expect(said).toMatch(/^malformed: /);
  expect(said).toMatch(cause);
});

test('a changed claim is refused, or is the one way to write what was read', () => {
  const at = fc.nat(GOOD.indexOf(NOTE) - 3);
  fc.assert(
    fc.property(at, fc.constantFrom('', ...'019 \t=+/Aa\0é'), fc.nat(1), (index, added, removed) => {
      const text = GOOD.slice(0, index) + added + GOOD.slice(index + removed);
      const said = refusal(() => parseSignSubtree(text));
      if (said === 'accepted') expect(encodeSignSubtree(parseSignSubtree(text), NOTE)).toBe(text);
      else expect(said).toMatch(/^malformed: .+$/);
    }),
    { seed: 3, numRuns: 1000 },
  );
});
