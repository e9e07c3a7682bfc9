// Building hashes and proofs from the stored nodes of a tree.

import { bitLength, EMPTY_TREE, nodeHash, type Range } from './tree.ts';

/** The hash of the complete node over the leaves from `index << level` up to `(index + 1) << level`. */
export type NodeAt = (level: bigint, index: bigint) => Uint8Array;

/** Where a range of two or more leaves divides: after the largest power of two below its size. */
function middle({ start, end }: Range): bigint {
  return start + (1n << (bitLength(end - start - 1n) - 1n));
}

/** `range` must be a subtree. */
export function subtreeHash(range: Range, nodeAt: NodeAt): Uint8Array {
  const { start, end } = range;
  if (start === end) return EMPTY_TREE.root;
  const level = bitLength(end - start) - 1n;
  if (end - start === 1n << level) return nodeAt(level, start >> level);
  const split = middle(range);
  return nodeHash(subtreeHash({ start, end: split }, nodeAt), subtreeHash({ start: split, end }, nodeAt));
}

/**
 * The subtrees whose hashes prove that `subtree` is in the tree of `size` leaves. From leaf zero this is a
 * consistency proof, and for one leaf an inclusion proof.
 */
export function proofRanges(subtree: Range, size: bigint): Range[] {
  if (subtree.start === subtree.end) return [];
  const siblings: Range[] = [];
  let node: Range = { start: 0n, end: size };
  while (node.start < subtree.start || node.end > subtree.end) {
    const left = { start: node.start, end: middle(node) };
    const right = { start: left.end, end: node.end };
    const goLeft = subtree.end <= left.end;
    siblings.push(goLeft ? right : left);
    node = goLeft ? left : right;
  }
  if (node.start !== subtree.start) siblings.push(node);
  return siblings.reverse();
}
