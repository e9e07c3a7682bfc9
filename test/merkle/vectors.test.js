import { expect, test } from 'vitest';
import {
  verifyConsistency,
  verifyInclusion,
  verifySubtree,
  verifySubtreeInclusion,
} from '../../src/merkle/verify.ts';
import { describeVectors, readVector, vectors } from '../support/vectors.js';

const bytes = (text) => Buffer.from(text ?? '', 'base64');
const tree = (size, root) => ({ size: BigInt(size), root: bytes(root) });
const range = ({ start, end }) => ({ start: BigInt(start), end: BigInt(end) });

const checks = {
  inclusion: (c, proof) =>
    verifyInclusion(BigInt(c.leafIdx), bytes(c.leafHash), tree(c.treeSize, c.root), proof),
  consistency: (c, proof) => verifyConsistency(tree(c.size1, c.root1), tree(c.size2, c.root2), proof),
  subtreeconsistency: (c, proof) =>
    verifySubtree({ ...range(c), hash: bytes(c.root1) }, tree(c.size, c.root2), proof),
  subtreeinclusion: (c, proof) =>
    verifySubtreeInclusion(BigInt(c.leafIdx), bytes(c.leafHash), { ...range(c), hash: bytes(c.root) }, proof),
};

describeVectors("other implementations' Merkle cases", () => {
  test.each(Object.keys(checks))('%s', (kind) => {
    const { file, exceptions } = vectors('merkle-vectors').find(({ file }) => file === `merkle/${kind}.json`);
    // Integers are quoted first, since JSON.parse rounds those above 2^53.
    const cases = Object.entries(JSON.parse(`${readVector(file)}`.replace(/(": )(\d+)(?=,?$)/gm, '$1"$2"')));
    expect(cases.length).toBeGreaterThan(90);
    const differing = cases.filter(([, c]) => checks[kind](c, (c.proof ?? []).map(bytes)) === c.wantErr);
    expect(differing.map(([name]) => name)).toEqual(exceptions?.cases ?? []);
  });
});
