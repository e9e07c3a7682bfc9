// Logs that sign any branch. Each tree keeps its leaves, so consistency is judged without the product's proofs.

import { keyNamed } from './keys.js';
import * as product from './product.js';

export const ORIGINS = ['a.example', 'b.example', 'c.example'];

const KEYS = new Map(ORIGINS.map((origin) => [origin, keyNamed(origin)]));
const vkeyOf = (origin) => product.makeVkey(origin, product.KeyType.ed25519, KEYS.get(origin).publicKey);
export const ENTRIES = ORIGINS.map((origin) => ({ keys: [product.encodeVkey(vkeyOf(origin))] }));

const keyOf = (origin, root) => `${origin} ${Buffer.from(root).toString('hex')}`;

export const isPrefix = (a, b) => a.leaves.every((leaf, index) => leaf === b.leaves[index]);

export class Logs {
  #trees = new Map();
  #serial = 0;

  constructor() {
    for (const origin of ORIGINS) this.#add(origin, []);
  }

  empty(origin) {
    return this.of(origin)[0];
  }

  of(origin) {
    return [...this.#trees.values()].filter((tree) => tree.origin === origin);
  }

  /** The tree of a head or a checkpoint. Undefined if no log has made it. */
  find({ origin, root }) {
    return this.#trees.get(keyOf(origin, root));
  }

  /** Every leaf is new, so two trees that grow from one are a fork. */
  grow(tree, count) {
    const leaves = Array.from({ length: count }, () => String(++this.#serial));
    return this.#add(tree.origin, [...tree.leaves, ...leaves]);
  }

  describe(head) {
    return `${this.find(head)?.name} revision ${head.revision}${head.released ? ` (${head.released})` : ''}`;
  }

  #add(origin, leaves) {
    const size = BigInt(leaves.length);
    const nodeAt = (level, index) =>
      level === 0n
        ? product.leafHash(Buffer.from(leaves[index]))
        : product.nodeHash(nodeAt(level - 1n, 2n * index), nodeAt(level - 1n, 2n * index + 1n));
    const root = product.subtreeHash({ start: 0n, end: size }, nodeAt);
    const text = product.encodeCheckpoint({ origin, size, root, extensions: [] });
    const line = { name: origin, keyId: vkeyOf(origin).keyId, signature: KEYS.get(origin).sign(text) };
    const tree = {
      origin,
      size,
      root,
      leaves,
      name: `${origin[0]}[${leaves.join(' ')}]`,
      checkpoint: product.encodeNote({ text, signatures: [line] }),
      proofFrom: (oldSize) => product.subtreeProof({ start: 0n, end: oldSize }, size, nodeAt),
    };
    this.#trees.set(keyOf(origin, root), tree);
    return tree;
  }
}
