import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  coveringSubtrees,
  isSubtree,
  subtreeHash,
  subtreeInclusionProof,
  subtreeProof,
  verifySubtreeInclusion,
} from '../../src/verify.ts';
import { refusal } from '../formats/refusal.js';
import { sha256 } from '../support/logs.js';
import { describeVectors, readVector } from '../support/vectors.js';

/** The draft's tree, in which leaf `i` is the byte `i`. */
const nodes = new Map();
function nodeAt(level, index) {
  const key = `${level} ${index}`;
  const child = (side) => nodeAt(level - 1n, 2n * index + side);
  if (!nodes.has(key))
    nodes.set(key, level === 0n ? sha256([0, Number(index)]) : sha256([1], child(0n), child(1n)));
  return nodes.get(key);
}

const from = (start, end) => Array.from({ length: Number(end - start) }, (_, i) => start + BigInt(i));
const intervals = (size) =>
  from(0n, size + 1n).flatMap((end) => from(0n, end + 1n).map((start) => ({ start, end })));
const subtrees = (size) => intervals(size).filter(isSubtree);
const show = ({ start, end }) => `[${start}, ${end})`;
const line = (words, hashes) => [words, ...hashes.map((hash) => Buffer.from(hash).toString('hex'))].join(' ');

const accumulated = {
  subtree_hashes: () => subtrees(130n).map((range) => line(show(range), [subtreeHash(range, nodeAt)])),
  inclusion_proofs: () =>
    subtrees(130n).flatMap((range) =>
      from(range.start, range.end).map((index) =>
        line(`${index} ${show(range)}`, subtreeInclusionProof(index, range, nodeAt)),
      ),
    ),
  consistency_proofs: () =>
    from(0n, 131n).flatMap((size) =>
      subtrees(size).map((range) => line(`${show(range)} ${size}`, subtreeProof(range, size, nodeAt))),
    ),
  covering_subtrees: () => intervals(130n).map((range) => coveringSubtrees(range).map(show).join(' ')),
};

describeVectors("the Merkle Tree Certificates draft's accumulated digests", () => {
  test.each(Object.keys(accumulated))('%s', (name) => {
    const digest = createHash('sha256');
    for (const text of accumulated[name]()) digest.update(`${text}\n`);
    expect(digest.digest('hex')).toBe(
      JSON.parse(readVector('merkle-tree-certs/subtree-vectors.json'))[name].sha256,
    );
  });
});

test('an inclusion proof in a subtree holds for its own index, and for none in or outside it', () => {
  for (const range of subtrees(20n)) {
    const subtree = { ...range, hash: subtreeHash(range, nodeAt) };
    for (const index of from(range.start, range.end)) {
      const proof = subtreeInclusionProof(index, range, nodeAt);
      const holds = (at) => verifySubtreeInclusion(at, nodeAt(0n, index), subtree, proof);
      expect(from(-1n, 22n).filter(holds), show(range)).toEqual([index]);
    }
  }
});

test('a range that is no subtree includes nothing, though the hashes fit', () => {
  const [left, right] = [nodeAt(0n, 1n), nodeAt(0n, 2n)];
  const holds = (start) =>
    verifySubtreeInclusion(start, left, { start, end: start + 2n, hash: sha256([1], left, right) }, [right]);
  expect([1n, 2n].map(holds)).toEqual([false, true]);
});

test('two adjacent subtrees cover any interval, and the first is less than twice its share', () => {
  const index = fc.bigInt(0n, 2n ** 63n - 1n);
  const large = fc
    .sample(fc.tuple(index, index), { seed: 3, numRuns: 300 })
    .map(([a, b]) => (a < b ? { start: a, end: b } : { start: b, end: a }));
  for (const interval of [...intervals(33n), ...large]) {
    const { start, end } = interval;
    const [left, right] = coveringSubtrees(interval);
    expect([isSubtree(left), isSubtree(right), right.start, right.end]).toEqual([true, true, left.end, end]);
    expect(left.start).toBeLessThanOrEqual(start);
    if (start < end) expect(left.end - left.start, show(interval)).toBeLessThan(2n * (left.end - start));
  }
});

test.each([
  ['[3, 2) is not an interval', () => coveringSubtrees({ start: 3n, end: 2n })],
  ['[-1, 2) is not an interval', () => coveringSubtrees({ start: -1n, end: 2n })],
  ['[1, 3) is not a subtree', () => subtreeHash({ start: 1n, end: 3n }, nodeAt)],
  ['[4, 8) is not a subtree of a tree of size 7', () => subtreeProof({ start: 4n, end: 8n }, 7n, nodeAt)],
  ['[2, 6) is not a subtree', () => subtreeInclusionProof(2n, { start: 2n, end: 6n }, nodeAt)],
  ['the leaf 3 is not in [4, 8)', () => subtreeInclusionProof(3n, { start: 4n, end: 8n }, nodeAt)],
  ['the leaf 8 is not in [4, 8)', () => subtreeInclusionProof(8n, { start: 4n, end: 8n }, nodeAt)],
])('building says that %s', (cause, build) => {
  expect(refusal(build)).toContain(cause);
});
