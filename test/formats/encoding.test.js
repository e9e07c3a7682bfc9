import fc from 'fast-check';
import { expect, test } from 'vitest';
import { base64, hex, parseBase64, parseDecimal, parseHash, parseHex } from '../../src/formats/encoding.ts';
import { quote } from '../../src/formats/text.ts';
import { formatTime } from '../../src/formats/time.ts';
import { refusal } from './refusal.js';

test('numbers are exact up to 2^63 - 1', () => {
  const exact = (value) => parseDecimal(`${value}`, 'it') === value;
  const examples = [[0n], [2n ** 53n + 1n], [2n ** 63n - 1n]];
  fc.assert(fc.property(fc.bigInt(0n, 2n ** 63n - 1n), exact), { examples });
});

test.each([2n ** 63n, 2n ** 64n, 10n ** 100n])('%s is too large', (value) => {
  expect(refusal(() => parseDecimal(`${value}`, 'it'))).toBe('malformed: it is above 2^63 - 1');
});

test.each(['', ' 1', '1 ', '1\n', '+1', '-1', '01', '00', '0x10', '1e3', '1.0', '1_0', '١'])(
  '%j is no number',
  (text) => {
    expect(refusal(() => parseDecimal(text, 'it'))).toMatch(/^malformed: it must be a decimal/);
  },
);

test('base64 and hex round-trip, also from a view into a larger buffer', () => {
  fc.assert(
    fc.property(fc.uint8Array(), (whole) => {
      const bytes = whole.subarray(1);
      expect([...parseBase64(base64(bytes), 'it')]).toEqual([...bytes]);
      expect([...parseHex(hex(bytes), bytes.length, 'it')]).toEqual([...bytes]);
    }),
  );
});

test.each(['AA', 'AAA', 'A===', '====', 'AA=A', 'AA==AAAA', 'AA-_', 'AA A', 'AAA\n'])(
  '%j is not base64',
  (text) => {
    expect(refusal(() => parseBase64(text, 'it'))).toMatch(/^malformed: it is not padded/);
  },
);

test.each(['00', '000000', '00zz', '0x00'])('%j is not two bytes of hex', (text) => {
  expect(refusal(() => parseHex(text, 2, 'it'))).toBe('malformed: it must be 4 hex digits');
});

test('a hash has exactly one spelling', () => {
  for (const last of 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/') {
    const text = `${'A'.repeat(42)}${last}=`;
    const canonical = Buffer.from(text, 'base64').toString('base64') === text;
    expect(refusal(() => parseHash(text, 'it')) === 'accepted', text).toBe(canonical);
  }
});

test.each([0, 31, 33, 64])('%i bytes are no hash', (length) => {
  expect(refusal(() => parseHash(base64(new Uint8Array(length)), 'it'))).toMatch(/must be 32 bytes/);
});

test('quoted text is short, and cannot steer a terminal', () => {
  expect(quote('é\n\x1b[2J\x9b\u202e\u2028')).toBe('"é\\u{a}\\u{1b}[2J\\u{9b}\\u{202e}\\u{2028}"');
  expect(quote('a'.repeat(5000))).toBe(`"${'a'.repeat(120)}…"`);
});

test('any timestamp can be shown', () => {
  expect(formatTime(1679315147n)).toBe('2023-03-20T12:25:47Z');
  expect(formatTime(2n ** 63n - 1n)).toBe('9223372036854775807 s after 1970');
});
