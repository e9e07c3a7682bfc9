// This file builds Merkle hashes and proofs from the stored nodes of a tree.

import { misconfigured } from '../errors.ts';
import { bitLength, checkedHash, EMPTY_TREE, isSubtree, nodeHash, type Range } from './tree.ts';

/** The hash of the complete node over the leaves from `index << level` up to `(index + 1) << level`. */
export type NodeAt = (level: bigint, index: bigint) => Uint8Array;

/** Where a range of two or more leaves divides: after the largest power of two below its size. */
function middle({ start, end }: Range): bigint {
  return start + (1n << (bitLength(end - start - 1n) - 1n));
}

export function checkSubtree(range: Range, size = range.end): void {
  if (isSubtree(range) && range.end <= size) return;
  throw misconfigured(`[${range.start}, ${range.end}) is not a subtree of a tree of size ${size}`);
}

/**
 * Computes the Merkle hash of a subtree. For a subtree that starts at leaf zero, this is the root of the tree
 * of that size.
 */
export function subtreeHash(range: Range, nodeAt: NodeAt): Uint8Array {
  checkSubtree(range);
  const { start, end } = range;
  if (start === end) return EMPTY_TREE.root;
  const level = bitLength(end - start) - 1n;
  if (end - start === 1n << level) return checkedHash(nodeAt(level, start >> level));
  const split = middle(range);
  return nodeHash(subtreeHash({ start, end: split }, nodeAt), subtreeHash({ start: split, end }, nodeAt));
}

/**
 * Proves that `subtree` is in the tree of `size` leaves. From leaf zero this is a consistency proof, and for one
 * leaf an inclusion proof.
 */
export function subtreeProof(subtree: Range, size: bigint, nodeAt: NodeAt): Uint8Array[] {
  checkSubtree(subtree, size);
  return proofRanges(subtree, size).map((range) => subtreeHash(range, nodeAt));
}

/** Proves that the leaf at `index`, counted from the start of the log, is in `subtree`. */
export function subtreeInclusionProof(index: bigint, subtree: Range, nodeAt: NodeAt): Uint8Array[] {
  const { start, end } = subtree;
  checkSubtree(subtree);
  if (index < start || index >= end) throw misconfigured(`the leaf ${index} is not in [${start}, ${end})`);
  const shifted: NodeAt = (level, at) => nodeAt(level, at + (start >> level));
  return subtreeProof({ start: index - start, end: index - start + 1n }, end - start, shifted);
}

/** The subtrees whose hashes make up `subtreeProof`. */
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
