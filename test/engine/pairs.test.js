import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createKeyFile, openFileSigner } from '../../signers/file.ts';
import { encodeAddCheckpoint } from '../../src/formats/add-checkpoint.ts';
import { outcome, testEngine } from '../support/engine.js';
import { tempDir } from '../support/temp.js';
import { tree } from './helpers.js';

const logs = Array.from({ length: 65 }, (_, size) => tree(size));
const checkpoints = logs.map((log) => log.checkpoint());

function* damaged(proof, extra) {
  for (const [i, hash] of proof.entries()) {
    yield [`hash ${i} changed`, proof.with(i, hash.with(i, hash[i] ^ 1))];
    yield [`hash ${i} dropped`, proof.toSpliced(i, 1)];
  }
  for (let i = 0; i <= proof.length; i++) yield [`hash ${i} added`, proof.toSpliced(i, 0, extra)];
}

test.each([
  [0, 31],
  [32, 47],
  [48, 56],
  [57, 64],
])('sizes %i to %i follow every earlier size, with the exact proof only', async (first, last) => {
  const path = join(tempDir(), 'key.pem');
  createKeyFile(path, 'ed25519');
  const keys = [await openFileSigner(path, 'ed25519')];
  for (let size = first; size <= last; size++) {
    for (let old = 0; old <= size; old++) {
      const engine = await testEngine({ keys, logs: [logs[0]] });
      await engine.addCheckpoint(`old 0\n\n${checkpoints[old]}`);
      const oldSize = BigInt(old);
      const add = (proof) => engine.addCheckpoint(encodeAddCheckpoint({ oldSize, proof }, checkpoints[size]));
      const proof = logs[size].proof(0n, oldSize);
      const missed = [];
      for (const [how, bad] of damaged(proof, logs[old].hash())) {
        if ((await outcome(add(bad))) !== 'inconsistent') missed.push(how);
      }
      expect(missed, `${old} to ${size}`).toEqual([]);
      expect((await add(proof)).size).toBe(BigInt(size));
    }
  }
});
