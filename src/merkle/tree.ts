// This file defines trees and subtrees, and hashes their leaves and nodes (RFC 6962, section 2.1).

import { Buffer } from 'buffer';
import { misconfigured } from '../errors.ts';
import { sha256 } from '../sha256.ts';

export interface Tree {
  readonly size: bigint;
  readonly root: Uint8Array;
}

/** The leaves from `start` up to but not including `end`. */
export interface Range {
  readonly start: bigint;
  readonly end: bigint;
}

export const EMPTY_TREE: Tree = { size: 0n, root: sha256(new Uint8Array()) };

/** The RFC 6962 hash of a log entry. */
export function leafHash(leaf: Uint8Array): Uint8Array {
  return sha256(Buffer.concat([Uint8Array.of(0), leaf]));
}

/** Returns the hash, and throws unless it has 32 bytes. */
export function checkedHash(hash: Uint8Array): Uint8Array {
  if (hash.length !== 32) throw misconfigured(`a node's hash has 32 bytes, not ${hash.length}`);
  return hash;
}

/** Every call reuses this buffer, so a short hash would leave bytes of an earlier one in it. */
const node = new Uint8Array(65).fill(1);

export function nodeHash(left: Uint8Array, right: Uint8Array): Uint8Array {
  node.set(checkedHash(left), 1);
  node.set(checkedHash(right), 33);
  return sha256(node);
}

/** The hash of the tree over these nodes, of which there must be at least one. */
export function rootOf(hashes: readonly Uint8Array[], from = 0, to = hashes.length): Uint8Array {
  if (to - from <= 1) return hashes[from] as Uint8Array;
  const middle = from + 2 ** (31 - Math.clz32(to - from - 1));
  return nodeHash(rootOf(hashes, from, middle), rootOf(hashes, middle, to));
}

/** Cuts a tile, or any other run of hashes, into its hashes. */
export function splitHashes(bytes: Uint8Array): Uint8Array[] {
  return Array.from({ length: bytes.length / 32 }, (_, i) => bytes.subarray(32 * i, 32 * (i + 1)));
}

export function sameTree(a: Tree, b: Tree): boolean {
  return a.size === b.size && Buffer.compare(a.root, b.root) === 0;
}

export function bitLength(value: bigint): bigint {
  return value === 0n ? 0n : BigInt(value.toString(2).length);
}

/**
 * Whether the range is a subtree, as the Merkle Tree Certificates draft defines one. An empty range counts as
 * a subtree.
 */
export function isSubtree({ start, end }: Range): boolean {
  if (start < 0n || start > end) return false;
  return start === 0n || start === end || start % (1n << bitLength(end - start - 1n)) === 0n;
}
