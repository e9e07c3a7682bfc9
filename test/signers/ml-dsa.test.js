// Which implementation does the ML-DSA work. `npm run test:node24` runs this on a Node that has its own.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { expect, test, vi } from 'vitest';
import { isNative, verifierFor } from '../../signers/algorithms.ts';
import { openFileSigner } from '../../signers/file.ts';
import { encodeKeyFile } from '../../signers/key-file.ts';
import { tempDir } from '../support/temp.js';

vi.mock('@noble/post-quantum/ml-dsa.js', async (original) => {
  const { keygen, sign, verify } = (await original()).ml_dsa44;
  return { ml_dsa44: { keygen: vi.fn(keygen), sign: vi.fn(sign), verify: vi.fn(verify) } };
});

// From 24.7 on the version decides, so that a detection that fails there cannot excuse itself.
const native =
  process.versions.node.localeCompare('24.7', 'en', { numeric: true }) >= 0 || isNative('ml-dsa-44');

const algorithm = 'ml-dsa-44';
const seed = new Uint8Array(32).fill(3);
const message = Buffer.from('message');
const { publicKey, secretKey } = ml_dsa44.keygen(seed);

function fileSigner() {
  const path = join(tempDir(), 'key');
  writeFileSync(path, encodeKeyFile({ algorithm, seed }));
  return openFileSigner(path, algorithm);
}

test(`a file key is opened, signs and is verified through ${native ? 'node:crypto' : 'noble'}`, async () => {
  vi.clearAllMocks();
  const signer = await fileSigner();
  expect(verifierFor(algorithm, signer.publicKey)(message, await signer.sign(message))).toBe(true);
  const used = Object.keys(ml_dsa44).filter((name) => ml_dsa44[name].mock.calls.length > 0);
  // noble signs in a thread, which this spy does not see.
  expect(used).toEqual(native ? [] : ['keygen', 'verify']);
});

test('the event loop turns while a file key signs, and each message gets its own signature', async () => {
  const signer = await fileSigner();
  const messages = Array.from({ length: 100 }, (_, index) => Buffer.from(`message ${index}`));
  const signing = Promise.all(messages.map((each) => signer.sign(each)));
  const turned = new Promise((resolve) => setImmediate(resolve, 'turned'));
  expect(await Promise.race([signing, turned])).toBe('turned');
  const signatures = await signing;
  expect(messages.filter((each, index) => !ml_dsa44.verify(signatures[index], each, publicKey))).toEqual([]);
  await signer.close();
});

test("a file key has noble's public key, and signs with fresh randomness", async () => {
  const signer = await fileSigner();
  expect(Uint8Array.from(signer.publicKey)).toEqual(publicKey);
  expect(await signer.sign(message)).not.toEqual(await signer.sign(message));
});

test("accepts noble's signature, and refuses all others without throwing", () => {
  const verify = verifierFor(algorithm, publicKey);
  const good = ml_dsa44.sign(message, secretKey);
  expect(verify(message, good)).toBe(true);
  const bad = [
    ml_dsa44.sign(Buffer.from('another'), secretKey),
    ml_dsa44.sign(message, secretKey, { context: Uint8Array.of(1) }),
    ...[0, 32, 2335, 2336, 2415, 2419].map((at) => good.with(at, good[at] ^ 1)),
    ...[0, 0xff].map((byte) => new Uint8Array(good.length).fill(byte)),
    good.subarray(1),
    Uint8Array.of(...good, 0),
    new Uint8Array(),
  ];
  expect(bad.map((signature) => verify(message, signature))).toEqual(bad.map(() => false));
  for (const byte of [0, 0xff])
    expect(verifierFor(algorithm, new Uint8Array(1312).fill(byte))(message, good)).toBe(false);
});
