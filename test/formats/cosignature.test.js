import { expect, test } from 'vitest';
import {
  cosignatureMessage,
  encodeTimestamped,
  parseTimestamped,
  subtreeMessage,
} from '../../src/formats/cosignature.ts';
import { hex } from '../../src/formats/encoding.ts';
import { refusal } from './refusal.js';

const subtree = { start: 0x0100n, end: 2n ** 63n - 1n, hash: Buffer.alloc(32, 0xab) };

test('the cosignature/v1 message is a header, a time and the whole text', () => {
  expect(Buffer.from(cosignatureMessage(1679315147n, 'é\n5\nroot\nmore\n'))).toEqual(
    Buffer.from('cosignature/v1\ntime 1679315147\né\n5\nroot\nmore\n'),
  );
});

test('the subtree/v1 message is a cosigned_message structure', () => {
  const fields = [
    '737562747265652f76310a00',
    '027731',
    '0102030405060708',
    '03c3a961',
    '0000000000000100',
    '7fffffffffffffff',
  ];
  expect(hex(subtreeMessage('w1', 0x0102030405060708n, 'éa', subtree))).toBe(
    fields.join('') + 'ab'.repeat(32),
  );
});

test('subtree/v1 takes names and origins of up to 255 bytes', () => {
  const [longest, over] = [`${'é'.repeat(127)}a`, 'é'.repeat(128)];
  const message = subtreeMessage(longest, 0n, longest, subtree);
  expect([message[12], message[276], message.length]).toEqual([255, 255, 580]);
  expect(refusal(() => subtreeMessage(over, 0n, 'a', subtree))).toMatch(/255 bytes/);
  expect(refusal(() => subtreeMessage('a', 0n, over, subtree))).toMatch(/255 bytes/);
});

test('timestamps are big-endian, and at most 2^63 - 1', () => {
  const parse = (digits) => parseTimestamped(Buffer.from(digits, 'hex'));
  expect(hex(encodeTimestamped({ timestamp: 1679315147n, signature: Buffer.of(9) }))).toBe(
    '00000000641850cb09',
  );
  expect(parse('00000000641850cb09')).toEqual({ timestamp: 1679315147n, signature: Buffer.of(9) });
  expect(parse('7fffffffffffffff09').timestamp).toBe(2n ** 63n - 1n);
  expect(parse('800000000000000009')).toBeUndefined();
  expect(parse('00000000000000')).toBeUndefined();
});
