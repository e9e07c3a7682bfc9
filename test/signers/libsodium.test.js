// With and without libsodium, exactly the same Ed25519 signatures are made and accepted.

import { join } from 'node:path';
import { expect, test } from 'vitest';
import { verifierFor } from '../../signers/algorithms.ts';
import { createKeyFile, openFileSigner } from '../../signers/file.ts';
import { useLibsodium } from '../../signers/libsodium.ts';
import { weaknessOf } from '../../signers/weak-points.ts';
import { memoryLog } from '../../src/testing.ts';
import { verifyAll } from '../cli/helpers.js';
import { tempWitness } from '../support/command.js';
import { edgeSignatures } from '../support/ed25519-edges.js';
import { tempDir } from '../support/temp.js';

test('both agree on the edge cases, on every changed bit, and on what they sign', async () => {
  const path = join(tempDir(), 'key.pem');
  createKeyFile(path, 'ed25519');
  const message = Buffer.from('message');
  const plain = await openFileSigner(path, 'ed25519');
  const signature = Buffer.from(await plain.sign(message));
  const changed = Array.from({ length: 512 }, (_, bit) =>
    signature.map((byte, i) => byte ^ (i === bit >> 3 ? 1 << (bit & 7) : 0)),
  );
  const lengths = [signature.subarray(1), Buffer.concat([signature, Buffer.of(0)])];
  const cases = [
    ...[signature, ...changed, ...lengths].map((each) => ({
      message,
      publicKey: plain.publicKey,
      signature: each,
    })),
    ...Array.from({ length: 24 }, (_, i) => Buffer.from(`message ${i}`)).flatMap((text) =>
      edgeSignatures(text).map((edge) => ({ ...edge, message: text })),
    ),
    // A weak key is refused before it gets to verify anything.
  ].filter(({ publicKey }) => weaknessOf(publicKey) === undefined);
  const verdicts = () =>
    cases.map((each) => verifierFor('ed25519', each.publicKey)(each.message, each.signature));

  const before = verdicts();
  await useLibsodium();
  expect(verifierFor('ed25519', plain.publicKey).offThread).toBeUndefined();
  expect(verdicts()).toEqual(before);
  const accepted = new Set(cases.filter((_, i) => before[i]).map(({ kind }) => kind));
  expect(accepted).toContain('A mixed order, R mixed order, S reduced');
  expect(Buffer.from(await (await openFileSigner(path, 'ed25519')).sign(message))).toEqual(signature);
});

test('the command loads it only if the config asks for it', async () => {
  const log = memoryLog('log.example/a').append('a');
  const { run, configure, vkeys } = await tempWitness({ logs: [log], args: ['--algorithm', 'ed25519'] });
  for (const libsodium of [false, true]) {
    configure({ libsodium });
    const input = log.request(libsodium ? 1n : 0n);
    const { stdout, stderr } = await run(['cosign'], { input, env: { NODE_DEBUG: 'module' } });
    verifyAll(stdout, vkeys);
    expect(stderr.includes('sodium-native')).toBe(libsodium);
  }
});
