import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { encodeAddCheckpoint, parseAddCheckpoint } from '../../src/formats/add-checkpoint.ts';
import { encodeCheckpoint, parseSignedCheckpoint } from '../../src/formats/checkpoint.ts';
import { encodeNote, parseNote } from '../../src/formats/note.ts';
import { sha256, signatureLine, signedNote, treeHead } from '../support/logs.js';
import { refusal } from './refusal.js';

const head = treeHead();
const line = signatureLine('log.example/a', [1, 2, 3, 4], [5, 6, 7]);
const note = signedNote(head, line);
const hashLine = `${sha256('node').toString('base64')}\n`;
const request = `old 3\n${hashLine}\n${note}`;

test('requests, checkpoints and notes round-trip', () => {
  const bytes = (minLength, maxLength) => fc.uint8Array({ minLength, maxLength }).map((b) => Buffer.from(b));
  const size = fc.bigInt(0n, 2n ** 63n - 1n);
  const text = fc.string({ unit: 'grapheme', minLength: 1 });
  const name = text.filter((value) => !/[\p{White_Space}+]/u.test(value));
  const signature = fc.record({
    name,
    keyId: fc.integer({ min: 0, max: 2 ** 32 - 1 }),
    signature: bytes(1, 80),
  });
  fc.assert(
    fc.property(
      fc.record({ oldSize: size, proof: fc.array(bytes(32, 32), { maxLength: 63 }) }),
      fc.record({ origin: text, size, root: bytes(32, 32), extensions: fc.array(text) }),
      fc.array(signature, { minLength: 1 }),
      (growth, fields, signatures) => {
        const checkpoint = { ...treeHead(fields), signatures };
        expect(encodeCheckpoint(fields)).toBe(checkpoint.text);
        const body = encodeAddCheckpoint(growth, encodeNote(checkpoint));
        expect(parseAddCheckpoint(Buffer.from(body))).toEqual({ ...growth, checkpoint });
      },
    ),
  );
});

test('a damaged request is refused in one line, or its checkpoint text is kept byte for byte', () => {
  const original = Buffer.from(request);
  const seen = new Set();
  for (let at = 0; at < original.length; at++) {
    for (const patch of [[], [0], [10], [10, 10], [13], [32], [48], [61], [0xff]]) {
      const body = Buffer.concat([original.subarray(0, at), Buffer.from(patch), original.subarray(at + 1)]);
      const result = refusal(() =>
        expect(`${body}`).toContain(`\n\n${parseAddCheckpoint(body).checkpoint.text}\n`),
      );
      expect(result).toMatch(/^(accepted|malformed: .+)$/);
      seen.add(result === 'accepted');
    }
    expect(refusal(() => parseAddCheckpoint(original.subarray(0, at)))).toMatch(/^malformed/);
  }
  expect(seen.size).toBe(2);
});

describe.each([
  ['note', parseNote, note],
  ['checkpoint', parseSignedCheckpoint, note],
  ['request', parseAddCheckpoint, request],
])('a saved %s', (_, parse, good) => {
  test.each([
    ['CRLF', good.replaceAll('\n', '\r\n'), /CRLF/],
    ['a byte-order mark', `\ufeff${good}`, /byte-order mark/],
    ['a byte-order mark, as bytes', Buffer.from(`\ufeff${good}`), /byte-order mark/],
    ['UTF-16LE', Buffer.from(`\ufeff${good}`, 'utf16le'), /UTF-16/],
    ['UTF-16BE', Buffer.from(`\ufeff${good}`, 'utf16le').swap16(), /UTF-16/],
    ['unmarked UTF-16LE', Buffer.from(good, 'utf16le'), /UTF-16/],
    ['unmarked UTF-16BE', Buffer.from(good, 'utf16le').swap16(), /UTF-16/],
    ['a lost final newline', good.trimEnd(), /final newline/],
    ['an extra final newline', `${good}\n`, /ends in an empty line/],
    ...['-', '--', '–', '−'].map((dash) => [`${dash} for the em dash`, good.replace('—', dash), /hyphen/]),
    ['a Windows-1252 dash', Buffer.from(good.replace('—', '\x97'), 'latin1'), /not valid UTF-8/],
    ['a lone surrogate', good.replace('log', '\ud800'), /not valid Unicode/],
    ['a tab', good.replace('log', '\t'), /control character "\\u\{9\}"/],
    ['nothing in it', '', /is empty/],
  ])('with %s is refused by name', (_, input, cause) => {
    expect(refusal(() => parse(input))).toMatch(new RegExp(`^malformed: .*${cause.source}`));
  });

  test('may be 128 KiB, counted in bytes', () => {
    const full = good.replace('log', `é${'x'.repeat(128 * 1024 - Buffer.byteLength(good) + 1)}`);
    expect(refusal(() => parse(full))).toBe('accepted');
    expect(refusal(() => parse(full.replace('x', 'é')))).toMatch(/^too-large/);
  });

  test('may have 100 signature lines', () => {
    expect(refusal(() => parse(good + line.repeat(99)))).toBe('accepted');
    expect(refusal(() => parse(good + line.repeat(100)))).toMatch(/more than 100 signature lines/);
  });
});

test("a note's text ends at its last empty line", () => {
  expect(parseNote(`a\n\n${line}\n${line}`)).toEqual({
    text: `a\n\n${line}`,
    signatures: [{ name: 'log.example/a', keyId: 0x01020304, signature: Buffer.of(5, 6, 7) }],
  });
});

test.each([
  ['— a', /an em dash, a key name and base64/],
  ['— a AAAAAAA= b', /an em dash, a key name and base64/],
  ['* a AAAAAAA=', /an em dash, a key name and base64/],
  ...['', 'a+b', 'a\u0085', 'a\u00a0', 'a\u3000'].map((name) => [`— ${name} AAAAAAA=`, /the key name/]),
  ['— a AAAAAAA', /not padded/],
  ['— a AAAAAA==', /too short/],
])('the signature line %j is refused', (bad, cause) => {
  expect(refusal(() => parseNote(`${note}${bad}\n`))).toMatch(cause);
});

test('U+FEFF is no space in a key name, and a signature may have trailing bits', () => {
  expect(encodeNote(parseNote('a\n\n— a\ufeff AAAAAAB=\n'))).toBe('a\n\n— a\ufeff AAAAAAA=\n');
});

test.each([
  ['two lines', `a\n5\n\n${line}`, /three lines/],
  ['no origin', signedNote(treeHead({ origin: '' }), line), /empty line/],
  ['an empty extension line', signedNote(treeHead({ extensions: ['', 'x'] }), line), /empty line/],
  ['a leading zero', signedNote(treeHead({ size: '05' }), line), /tree size/],
  ['size 2^63', signedNote(treeHead({ size: 2n ** 63n }), line), /above 2\^63/],
  ['a short root', signedNote(treeHead({ root: Buffer.alloc(31) }), line), /root hash/],
  ['no signatures', head.text, /no empty line/],
])('a checkpoint with %s is refused', (_, input, cause) => {
  expect(refusal(() => parseSignedCheckpoint(input))).toMatch(cause);
});

test.each(['old', 'old ', 'old  1', 'old 01', 'old +1', 'Old 1', '', `old ${2n ** 63n}`])(
  'a request cannot start with %j',
  (first) => {
    expect(refusal(() => parseAddCheckpoint(`${first}\n\n${note}`))).toMatch(/^malformed: .*old/);
  },
);

test('a proof may have 63 lines', () => {
  const parse = (count) => parseAddCheckpoint(`old 1\n${hashLine.repeat(count)}\n${note}`);
  expect(parse(63).proof).toHaveLength(63);
  expect(refusal(() => parse(64))).toBe('malformed: the proof has more than 63 lines');
});
