import { expect, test } from 'vitest';
import { memorySigner } from '../../signers/memory.ts';
import { parseSignedCheckpoint } from '../../src/formats/checkpoint.ts';
import { encodeNote, parseNote } from '../../src/formats/note.ts';
import { keyLabel, makeVkey, parseVkey, sameKeyName } from '../../src/formats/vkey.ts';
import { verifiedLines } from '../../src/trust/open.ts';
import { Verifier } from '../../src/trust/verifier.ts';
import { testEngine } from '../support/engine.js';
import { describeVectors, readVector, vectors } from '../support/vectors.js';

const verifiers = (keys) => keys.map((key) => new Verifier(parseVkey(key)));

describeVectors("other implementations' notes", () => {
  test('every checkpoint verifies under its listed keys, and not once its size is changed', () => {
    const types = new Set();
    for (const { file, keys, signatures } of vectors('checkpoint')) {
      const checkpoint = parseSignedCheckpoint(readVector(file));
      expect(encodeNote(checkpoint), file).toBe(`${readVector(file)}`);
      const valid = signatures.filter(({ result }) => result === 'valid');
      const lines = verifiedLines(checkpoint, verifiers(keys));
      expect(lines.map(keyLabel), file).toEqual(valid.map(({ name, key_id }) => `${name}+${key_id}`));
      const changed = parseSignedCheckpoint(
        encodeNote(checkpoint).replace(/\n\d+\n/, `\n${checkpoint.size + 1n}\n`),
      );
      for (const [i, { key, signature, timestamp }] of lines.entries()) {
        types.add(key.type);
        if ([4, 6].includes(key.type)) expect(timestamp, file).toBe(BigInt(valid[i].timestamp));
        expect(key.verifyCheckpoint(changed, signature), file).toBeUndefined();
      }
    }
    expect([...types].sort()).toEqual([1, 2, 4, 5, 6]);
  });

  test('every other signed note verifies', () => {
    for (const { file, keys } of vectors('signed-note')) {
      const { text, signatures } = parseNote(readVector(file));
      const signed = verifiers(keys).map((key) =>
        signatures.some(
          (line) => sameKeyName(key, line) && key.verifyMessage(Buffer.from(text), line.signature),
        ),
      );
      expect(new Set(signed), file).toEqual(new Set([true]));
    }
  });

  test('every checkpoint is cosigned', async () => {
    for (const { file, keys } of vectors('checkpoint')) {
      const { origin, text } = parseSignedCheckpoint(readVector(file));
      const engine = await testEngine({
        keys: [memorySigner('ed25519'), memorySigner('ml-dsa-44')],
        logs: [{ origin, keys: keys.slice(0, 1) }],
      });
      const cosigned = parseSignedCheckpoint(
        (await engine.addCheckpoint(`old 0\n\n${readVector(file)}`)).note,
      );
      expect(cosigned.text, file).toBe(text);
      expect(cosigned.signatures, file).toHaveLength(3);
      const ours = engine.keys.map(
        ({ name, type, signer }) => new Verifier(makeVkey(name, type, signer.publicKey)),
      );
      expect(verifiedLines(cosigned, ours), file).toHaveLength(2);
    }
  });
});
