// The rule that a witness exists for: a new tree must extend the stored one.

import { CosignerError, malformed } from '../errors.ts';
import type { Growth } from '../formats/add-checkpoint.ts';
import { EMPTY_TREE, sameTree, type Tree } from '../merkle/tree.ts';
import { verifyConsistency } from '../merkle/verify.ts';

export function checkGrowth(stored: Tree, tree: Tree, { oldSize, proof }: Growth): void {
  if (oldSize > tree.size)
    throw malformed(`the old size ${oldSize} is above the checkpoint's size ${tree.size}`);
  if (oldSize !== stored.size) {
    throw new CosignerError('conflict', `the stored size is ${stored.size}, not ${oldSize}`, {
      size: stored.size,
    });
  }
  if (!verifyConsistency(stored, tree, proof)) throw new CosignerError('inconsistent', fault(stored, tree));
}

function fault(stored: Tree, tree: Tree): string {
  if (tree.size === 0n && !sameTree(tree, EMPTY_TREE))
    return "a tree of size 0 must have the empty tree's root";
  if (stored.size === 0n) return 'the proof must be empty when the old size is 0';
  if (sameTree(stored, tree)) return 'the proof must be empty when the size is unchanged';
  if (stored.size === tree.size)
    return `the root differs from the one signed for size ${tree.size}: this is a fork`;
  return `the consistency proof from size ${stored.size} to ${tree.size} does not verify`;
}
