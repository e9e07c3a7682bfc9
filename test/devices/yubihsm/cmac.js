// AES-CMAC of RFC 4493, which node:crypto lacks.

import { createCipheriv } from 'node:crypto';

export const ZERO_BLOCK = Buffer.alloc(16);

export const encrypt = (key, iv, blocks) =>
  createCipheriv('aes-128-cbc', key, iv).setAutoPadding(false).update(blocks);

/** Appends 0x80, and then zeros up to the end of a block. */
export const pad = (data) => Buffer.concat([data, Buffer.of(0x80), Buffer.alloc(15 - (data.length % 16))]);

const toNumber = (block) => BigInt(`0x${block.toString('hex')}`);
export const toBlock = (number) => Buffer.from(number.toString(16).padStart(32, '0'), 'hex');
const double = (number) => BigInt.asUintN(128, number << 1n) ^ (number >> 127n ? 0x87n : 0n);

export function cmac(key, message) {
  const whole = message.length > 0 && message.length % 16 === 0;
  const first = double(toNumber(encrypt(key, ZERO_BLOCK, ZERO_BLOCK)));
  const blocks = whole ? message : pad(message);
  const last = toBlock(toNumber(blocks.subarray(-16)) ^ (whole ? first : double(first)));
  return encrypt(key, ZERO_BLOCK, Buffer.concat([blocks.subarray(0, -16), last])).subarray(-16);
}
