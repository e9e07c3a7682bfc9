import { expect, test } from 'vitest';
import { subtreeHash, subtreeInclusionProof, subtreeProof } from '../../src/merkle/build.ts';
import { nodeHash } from '../../src/merkle/tree.ts';
import { refusal } from '../formats/refusal.js';

test.each([0, 31, 33, 64])('a hash of %i bytes is refused', (length) => {
  const [good, bad] = [new Uint8Array(32), new Uint8Array(length)];
  for (const action of [
    () => nodeHash(good, bad),
    () => nodeHash(bad, good),
    () => subtreeHash({ start: 0n, end: 3n }, () => bad),
    () => subtreeHash({ start: 0n, end: 4n }, () => bad),
    () => subtreeProof({ start: 0n, end: 2n }, 4n, () => bad),
    () => subtreeInclusionProof(0n, { start: 0n, end: 2n }, () => bad),
  ])
    expect(refusal(action)).toBe(`config: a node's hash has 32 bytes, not ${length}`);
});
