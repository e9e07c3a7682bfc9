// This file verifies Merkle proofs. Inclusion and consistency proofs (RFC 6962) are both special cases of the
// subtree consistency proof of the Merkle Tree Certificates draft, so one function checks all three.

import { EMPTY_TREE, isSubtree, nodeHash, type Range, type Tree } from './tree.ts';

type Proof = readonly Uint8Array[];

/** Whether `tree` only appends to `old`. The empty tree and an equal tree take an empty proof. */
export function verifyConsistency(old: Tree, tree: Tree, proof: Proof): boolean {
  if (tree.size === 0n && !same(tree.root, EMPTY_TREE.root)) return false;
  return verifySubtree({ start: 0n, end: old.size, hash: old.root }, tree, proof);
}

/** Whether the leaf with this hash is at `index` in `tree`. */
export function verifyInclusion(index: bigint, leafHash: Uint8Array, tree: Tree, proof: Proof): boolean {
  return verifySubtree({ start: index, end: index + 1n, hash: leafHash }, tree, proof);
}

/** Whether the leaf with this hash is at `index`, counted from the start of the log, in `subtree`. */
export function verifySubtreeInclusion(
  index: bigint,
  leafHash: Uint8Array,
  subtree: Range & { hash: Uint8Array },
  proof: Proof,
): boolean {
  const { start, end, hash } = subtree;
  return (
    isSubtree(subtree) && verifyInclusion(index - start, leafHash, { size: end - start, root: hash }, proof)
  );
}

/** Whether `tree` holds this subtree. */
export function verifySubtree(subtree: Range & { hash: Uint8Array }, tree: Tree, proof: Proof): boolean {
  const { start, end, hash } = subtree;
  if (!isSubtree(subtree) || end > tree.size) return false;
  if (hash.length !== 32 || tree.root.length !== 32 || proof.some(({ length }) => length !== 32))
    return false;
  if (start === end) return proof.length === 0 && same(hash, EMPTY_TREE.root);

  // Three node indexes move up the tree together, one level at a time: the subtree's first node, its last
  // node, and the tree's last node (`edge`).
  let first = start;
  let last = end - 1n;
  let edge = tree.size - 1n;
  const climb = (): void => {
    first >>= 1n;
    last >>= 1n;
    edge >>= 1n;
  };
  const onEdge = last === edge;
  while (first !== last && (onEdge || isRightChild(last))) climb();

  // Where the subtree is itself a node of the tree, the proof leaves its hash out.
  const [seed, siblings] = first === last ? [hash, proof] : [proof[0], proof.slice(1)];
  if (seed === undefined) return false;
  let subtreeHash = seed;
  let treeHash = seed;
  for (const sibling of siblings) {
    if (edge === 0n) return false;
    if (isRightChild(last) || last === edge) {
      if (first < last) subtreeHash = nodeHash(sibling, subtreeHash);
      treeHash = nodeHash(sibling, treeHash);
      while (!isRightChild(last)) climb();
    } else {
      treeHash = nodeHash(treeHash, sibling);
    }
    climb();
  }
  return edge === 0n && same(subtreeHash, hash) && same(treeHash, tree.root);
}

function isRightChild(position: bigint): boolean {
  return (position & 1n) === 1n;
}

/** `Buffer.compare` would first move a fresh digest out of V8's heap, which costs more than making it. */
function same(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && a.every((byte, index) => byte === b[index]);
}
