// This file finds the two subtrees that cover a range of leaves, as Merkle Tree Certificates need.

import { misconfigured } from '../errors.ts';
import { bitLength, type Range } from './tree.ts';

/**
 * The two adjacent subtrees that cover an interval. The second ends where the interval does, and is empty if
 * the interval has fewer than two leaves. The first may start before it.
 */
export function coveringSubtrees({ start, end }: Range): [Range, Range] {
  if (start < 0n || start > end) throw misconfigured(`[${start}, ${end}) is not an interval`);
  if (end - start < 2n)
    return [
      { start, end },
      { start: end, end },
    ];
  // The paths from the root to the first and the last leaf diverge at this height.
  const height = bitLength(start ^ (end - 1n)) - 1n;
  const middle = ((end - 1n) >> height) << height;
  // The left subtree is the smallest complete one that ends in the middle and reaches the start.
  const width = 1n << bitLength(middle - start - 1n);
  return [
    { start: middle - width, end: middle },
    { start: middle, end },
  ];
}
