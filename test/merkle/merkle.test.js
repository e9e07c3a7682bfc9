import fc from 'fast-check';
import { expect, test } from 'vitest';
import { hex } from '../../src/formats/encoding.ts';
import { proofRanges, subtreeHash } from '../../src/merkle/build.ts';
import { EMPTY_TREE, isSubtree } from '../../src/merkle/tree.ts';
import { verifyConsistency, verifyInclusion, verifySubtree } from '../../src/merkle/verify.ts';
import { memoryLog } from '../../src/testing.ts';
import { sha256 } from '../support/logs.js';

// The model: the recursive definitions of RFC 6962, section 2.1, over a list of entries.
function split(n) {
  let k = 1;
  while (2 * k < n) k *= 2;
  return k;
}

function mth(d) {
  if (d.length <= 1) return d.length === 0 ? sha256() : sha256([0], d[0]);
  const k = split(d.length);
  return sha256([1], mth(d.slice(0, k)), mth(d.slice(k)));
}

function path(m, d) {
  if (d.length === 1) return [];
  const k = split(d.length);
  const [left, right] = [d.slice(0, k), d.slice(k)];
  return m < k ? [...path(m, left), mth(right)] : [...path(m - k, right), mth(left)];
}

function subproof(m, d, known = true) {
  if (m === d.length) return known ? [] : [mth(d)];
  const k = split(d.length);
  const [left, right] = [d.slice(0, k), d.slice(k)];
  return m <= k ? [...subproof(m, left, known), mth(right)] : [...subproof(m - k, right, false), mth(left)];
}

const junk = sha256('junk');
const upTo = (count) => Array.from({ length: count }, (_, i) => i);

function trees(count) {
  return upTo(count + 1).map((n) => {
    const entries = upTo(n).map(String);
    return {
      n,
      entries,
      tree: { size: BigInt(n), root: mth(entries) },
      log: memoryLog('a').append(...entries),
    };
  });
}

/** `check` must take the proof, and refuse it with any one hash changed, added or dropped. */
function expectOnly(proof, check, label) {
  const damaged = [[...proof, junk]];
  for (const i of proof.keys()) {
    damaged.push(proof.with(i, junk), proof.toSpliced(i, 1), proof.toSpliced(i, 0, proof[i]));
  }
  expect([check(proof), damaged.some(check)], label).toEqual([true, false]);
}

test('roots and consistency proofs match the model for every pair of sizes up to 64', () => {
  const all = trees(64);
  for (const { n, entries, tree, log } of all) {
    expect(hex(log.hash())).toBe(hex(tree.root));
    for (const { n: m, tree: old } of all.slice(0, n + 1)) {
      const proof = m === 0 ? [] : subproof(m, entries);
      expect(log.proof(0n, old.size).map(hex)).toEqual(proof.map(hex));
      expectOnly(proof, (p) => verifyConsistency(old, tree, p), `${m} to ${n}`);
      expect(verifyConsistency({ ...old, root: junk }, tree, proof)).toBe(false);
      expect(verifyConsistency(old, { ...tree, root: junk }, proof)).toBe(m === 0 && n > 0);
      expect(verifyConsistency(tree, old, proof)).toBe(m === n);
    }
  }
});

test('inclusion proofs match the model, and hold for one index only', () => {
  for (const { n, entries, tree, log } of trees(33)) {
    for (const m of upTo(n)) {
      const [index, leaf, proof] = [BigInt(m), mth([entries[m]]), path(m, entries)];
      expect(log.proof(index, index + 1n).map(hex)).toEqual(proof.map(hex));
      expectOnly(proof, (p) => verifyInclusion(index, leaf, tree, p), `${m} in ${n}`);
      expect(
        upTo(n + 3)
          .map((i) => i - 1)
          .filter((i) => verifyInclusion(BigInt(i), leaf, tree, proof)),
      ).toEqual([m]);
      expect(verifyInclusion(index, junk, tree, proof)).toBe(false);
    }
  }
});

test('every subtree is proved, and no other range', () => {
  for (const { n, entries, tree, log } of trees(24)) {
    for (const [from, to] of upTo(n + 1).flatMap((to) => upTo(to + 1).map((from) => [from, to]))) {
      const subtree = { start: BigInt(from), end: BigInt(to), hash: mth(entries.slice(from, to)) };
      const aligned = to - from <= 1 || from % (2 * split(to - from)) === 0;
      expect(isSubtree(subtree)).toBe(aligned);
      if (!aligned) {
        expect(verifySubtree(subtree, { ...tree, root: subtree.hash }, [])).toBe(false);
        continue;
      }
      const proof = log.proof(subtree.start, subtree.end);
      expectOnly(proof, (p) => verifySubtree(subtree, tree, p), `[${from}, ${to}) in ${n}`);
      expect(verifySubtree({ ...subtree, hash: junk }, tree, proof)).toBe(false);
    }
  }
});

test('proofs hold in trees of up to 2^63 - 1 leaves', () => {
  // With equal leaves, a complete node's hash depends on its level alone.
  const levels = [sha256([0])];
  while (levels.length < 63) levels.push(sha256([1], levels.at(-1), levels.at(-1)));
  const hash = (range) => subtreeHash(range, (level) => levels[level]);
  const treeOf = (size) => ({ size, root: hash({ start: 0n, end: size }) });
  const sizes = fc.bigInt(1n, 2n ** 63n - 1n);
  fc.assert(
    fc.property(sizes, sizes, (a, b) => {
      const [old, tree] = (a < b ? [a, b] : [b, a]).map(treeOf);
      const proof = proofRanges({ start: 0n, end: old.size }, tree.size).map(hash);
      expect(verifyConsistency(old, tree, proof)).toBe(true);
      expect(verifyConsistency({ ...old, root: junk }, tree, proof)).toBe(false);
      const inclusion = proofRanges({ start: old.size - 1n, end: old.size }, tree.size).map(hash);
      expect(verifyInclusion(old.size - 1n, levels[0], tree, inclusion)).toBe(true);
    }),
    { numRuns: 30, examples: [[2n ** 53n + 1n, 2n ** 63n - 1n]] },
  );
});

test('a hash that is not 32 bytes is refused wherever it stands', () => {
  const [left, right] = [mth(['a']), mth(['b'])];
  const tree = { size: 2n, root: mth(['a', 'b']) };
  const short = left.subarray(0, 31);
  // The good proof goes first: its bytes must not fill in for the missing ones.
  expect(verifyInclusion(0n, left, tree, [right])).toBe(true);
  expect(verifyInclusion(0n, short, tree, [right])).toBe(false);
  expect(verifyInclusion(1n, right, tree, [short])).toBe(false);
  expect(verifyInclusion(0n, left, tree, [Buffer.concat([right, right])])).toBe(false);
  expect(verifyConsistency(EMPTY_TREE, { size: 2n, root: short }, [])).toBe(false);
});
