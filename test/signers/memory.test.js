import { createHash } from 'node:crypto';
import { hashes } from '@noble/ed25519';
import { describe, expect, test } from 'vitest';
import { memorySigner } from '../../signers/memory.ts';
import { signerContract, verifies } from '../support/signer-contract.js';

describe.each(['ed25519', 'ml-dsa-44'])('%s', (algorithm) => {
  signerContract('memory', algorithm, () => memorySigner(algorithm));
  const publicKey = (seed) => memorySigner(algorithm, seed).publicKey;

  test('hashes a string into the seed', () => {
    expect(publicKey('a')).toEqual(publicKey(createHash('sha256').update('a').digest()));
    expect(publicKey('a')).not.toEqual(publicKey('b'));
  });

  test('is random without a seed', () => {
    expect(publicKey()).not.toEqual(publicKey());
  });

  test('keeps signing after the caller wipes its seed', async () => {
    const seed = new Uint8Array(32).fill(1);
    const signer = memorySigner(algorithm, seed);
    seed.fill(0);
    expect(await verifies(signer, seed, await signer.sign(seed))).toBe(true);
  });

  test.each([0, 31, 64])('refuses a seed of %i bytes', (length) => {
    expect(() => publicKey(new Uint8Array(length))).toThrow(/32 bytes/);
  });
});

test('refuses an unknown algorithm', () => {
  expect(() => memorySigner('rsa')).toThrow(/"ed25519" or "ml-dsa-44"/);
});

test("leaves noble's global hook alone", async () => {
  await memorySigner('ed25519').sign(Buffer.from('message'));
  expect(hashes.sha512).toBeUndefined();
});
