import { expect, test } from 'vitest';
import {
  checkpointToSth,
  inspect,
  Policy,
  sthToCheckpoint,
  verifyCheckpoint,
  verifyProof,
  verifySigsumProof,
} from '../../src/verify.ts';
import { parseVkey } from '../../src/formats/vkey.ts';
import { refusal } from '../formats/refusal.js';
import { sha256 } from '../support/logs.js';
import { describeVectors, readVector, vectors } from '../support/vectors.js';

const POLICIES = ['sigsum-policy', 'tlog-policy', 'tessera-witness-policy', 'tlog-policy-fragment'];
const CAUSES = {
  accepted: /^accepted$/,
  'refused: a witness key of type 0x01': /not 0x01\. Its 0x04 form is/,
  'refused: no quorum line': /there is no quorum line/,
};

/** One copy of the text for each match, with that match changed. */
function changes(text, pattern, change) {
  return [...text.matchAll(pattern)].map(
    ({ 0: found, index }) => text.slice(0, index) + change(found) + text.slice(index + found.length),
  );
}
const flip = (digit) => (digit === '0' ? '1' : '0');
const next = (number) => BigInt(number) + 1n;

describeVectors("other implementations' policies and proofs", () => {
  test('every policy is accepted or refused as expected', () => {
    for (const { file, expect: expected } of vectors(...POLICIES))
      expect(
        refusal(() => Policy.parse(readVector(file))),
        file,
      ).toMatch(CAUSES[expected] ?? expected);
  });

  test('every .tlog-proof verifies, and fails with its leaf, index, a hash or a signature changed', () => {
    for (const { file, keys, leaf: leafFile } of vectors('tlog-proof')) {
      const [text, leaf] = [`${readVector(file)}`, readVector(leafFile)];
      const verdict = (proof, entry = leaf) =>
        refusal(() => verifyProof(proof, Policy.ofKeys(keys), { leaf: entry }));
      expect(verdict(text), file).toBe('accepted');
      expect(verdict(text, leaf.subarray(1)), file).toMatch(/^inconsistent/);
      const paths = [...changes(text, /(?<=^index )\d+/gm, next), ...changes(text, /^.(?=\S{42}=$)/gm, flip)];
      expect(paths.length).toBeGreaterThan(5);
      for (const proof of paths) expect(verdict(proof), file).toMatch(/^inconsistent/);
      for (const key of keys) {
        const line = text.split('\n').find((each) => each.startsWith(`— ${key.split('+')[0]} `));
        const forged = line.slice(0, -20) + flip(line.at(-20)) + line.slice(-19);
        expect(verdict(text.replace(line, forged)), key).toMatch(/^bad-signature/);
        expect(verdict(text.replace(line, '— other AAAAAAAA')), key).toMatch(/^(bad-signature|no-quorum)/);
      }
    }
  });

  test('every Sigsum proof verifies, and fails with its leaf, index, a hash or a signature changed', () => {
    for (const { file, keys, policy: policyFile, data_utf8, message_hex } of vectors('sigsum-proof')) {
      const [text, policy] = [`${readVector(file)}`, Policy.parse(readVector(policyFile))];
      const keysOf = (role) => keys.filter((key) => key.startsWith(role)).map((key) => key.split(':')[1]);
      const [submitter] = keysOf('submitter');
      const message = message_hex ? Buffer.from(message_hex, 'hex') : sha256(data_utf8);
      const verdict = (proof, other) =>
        refusal(() => verifySigsumProof(proof, policy, { submitter, message, ...other }));
      expect(verdict(text), file).toBe('accepted');
      expect(verdict(text, { message: sha256(message) }), file).toMatch(/^bad-signature/);
      expect(verdict(text, { submitter: keysOf('log')[0] }), file).toMatch(/another submitter/);
      const known = keysOf('witness').map((key) => sha256(Buffer.from(key, 'hex')).toString('hex'));
      const cosigned = `^cosignature=(?:${known.join('|')}) `;
      for (const [pattern, change, cause, least] of [
        ['(?<=^leaf_index=)\\d+', next, /^inconsistent/, 1],
        ['(?<=^(?:node|root)_hash=).', flip, /^inconsistent/, 2],
        ['(?<=^leaf=(?:\\w+ )*)\\w', flip, /^bad-signature/, 2],
        ['(?<=^signature=).', flip, /^bad-signature/, 1],
        ['(?<=^log=).', flip, /^unknown-log: [^.]*sigsum\.org[^.]*$/, 1],
        [`(?<=${cosigned})\\d+`, next, /^bad-signature/, known.length],
        [`(?<=${cosigned}\\d+ ).`, flip, /^bad-signature/, known.length],
      ]) {
        const proofs = changes(text, new RegExp(pattern, 'gm'), change);
        expect(proofs.length, `${file} ${pattern}`).toBeGreaterThanOrEqual(least);
        for (const proof of proofs) expect(verdict(proof), `${file} ${pattern}`).toMatch(cause);
      }
      if (known.length > 0)
        expect(verdict(text.replace(/^cosignature=.*\n/gm, '')), file).toMatch(/^no-quorum/);
    }
  });

  test('every checkpoint verifies by its keys, and those of CT logs survive the way through get-sth', () => {
    let treeHeads = 0;
    for (const { file, keys } of vectors('checkpoint')) {
      const text = `${readVector(file)}`;
      const origin = text.split('\n')[0];
      const { size } = verifyCheckpoint(text, Policy.ofKeys(keys), { origin });
      for (const key of keys.filter((each) => parseVkey(each).type === 5)) {
        const back = sthToCheckpoint(checkpointToSth(text, key), key);
        expect(
          back.split('\n').filter((line) => !text.includes(line)),
          file,
        ).toEqual([]);
        expect(verifyCheckpoint(back, Policy.ofKeys([key])).size).toBe(size);
        treeHeads++;
      }
    }
    expect(treeHeads).toBeGreaterThan(0);
  });

  test.each([
    ['checkpoint', ['checkpoint']],
    ['note', ['signed-note']],
    ['tlog-proof', ['tlog-proof']],
    ['sigsum-proof', ['sigsum-proof']],
    ['policy', POLICIES.slice(0, 2)],
  ])('inspect knows every %s', (kind, kinds) => {
    for (const { file } of vectors(...kinds)) expect(inspect(readVector(file)).kind, file).toBe(kind);
  });
});
