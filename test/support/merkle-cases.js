// Other implementations' Merkle cases, each as a call of one of our functions.

import { readVector } from './vectors.js';

const bytes = (text) => Buffer.from(text ?? '', 'base64');
const tree = (size, root) => ({ size: BigInt(size), root: bytes(root) });
const subtree = ({ start, end }, hash) => ({ start: BigInt(start), end: BigInt(end), hash: bytes(hash) });

const CALLS = {
  inclusion: (c) => ['verifyInclusion', BigInt(c.leafIdx), bytes(c.leafHash), tree(c.treeSize, c.root)],
  consistency: (c) => ['verifyConsistency', tree(c.size1, c.root1), tree(c.size2, c.root2)],
  subtreeconsistency: (c) => ['verifySubtree', subtree(c, c.root1), tree(c.size, c.root2)],
  subtreeinclusion: (c) => [
    'verifySubtreeInclusion',
    BigInt(c.leafIdx),
    bytes(c.leafHash),
    subtree(c, c.root),
  ],
};

export const MERKLE_KINDS = Object.keys(CALLS);

/** Each `call` is a function's name, followed by its arguments. */
export function merkleCases(kind) {
  // Integers are quoted first, since JSON.parse rounds those above 2^53.
  const text = `${readVector(`merkle/${kind}.json`)}`.replace(/(": )(\d+)(?=,?$)/gm, '$1"$2"');
  return Object.entries(JSON.parse(text)).map(([name, c]) => ({
    name,
    valid: !c.wantErr,
    call: [...CALLS[kind](c), (c.proof ?? []).map(bytes)],
  }));
}
