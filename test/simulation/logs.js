// Logs that sign any branch. Each tree keeps its leaves, so consistency is judged without the product's proofs.

import { keyNamed } from './devices.js';
import * as product from './product.js';

export const NAME = 'witness.example';
/** Two logs are in the config, one is learnt by `logs add`, and one is the cosigner's own. */
export const [FIRST, SECOND, LEARNT, OWN] = ['a.example', 'b.example', 'c.example', NAME];
export const ORIGINS = [FIRST, SECOND, LEARNT, OWN];

const KEYS = new Map(ORIGINS.map((origin) => [origin, keyNamed(origin)]));
const vkeyOf = (origin) => product.makeVkey(origin, product.KeyType.ed25519, KEYS.get(origin).publicKey);
export const vkeyText = (origin) => product.encodeVkey(vkeyOf(origin));
export const LOG_ENTRIES = [
  { keys: [vkeyText(FIRST)] },
  { keys: [vkeyText(SECOND)] },
  { origin: OWN, own: true },
];

const keyOf = (origin, root) => `${origin} ${Buffer.from(root).toString('hex')}`;

export class Logs {
  #trees = new Map();
  #nodes = new Map();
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

  isPrefix(a, b) {
    return a.leaves.every((leaf, index) => leaf === b.leaves[index]);
  }

  #add(origin, leaves) {
    const size = BigInt(leaves.length);
    // A leaf has only one history, so a node is known by its level and its last leaf.
    const nodeAt = (level, index) => {
      const key = `${level} ${leaves[((index + 1n) << level) - 1n]}`;
      const make = () =>
        level === 0n
          ? product.leafHash(Buffer.from(leaves[index]))
          : product.nodeHash(nodeAt(level - 1n, 2n * index), nodeAt(level - 1n, 2n * index + 1n));
      return this.#nodes.get(key) ?? this.#nodes.set(key, make()).get(key);
    };
    const root = product.subtreeHash({ start: 0n, end: size }, nodeAt);
    const text = product.encodeCheckpoint({ origin, size, root, extensions: [] });
    const line = { name: origin, keyId: vkeyOf(origin).keyId, signature: KEYS.get(origin).sign(text) };
    const tree = {
      origin,
      size,
      root,
      leaves,
      name: `${origin[0]}[${size > 4 ? `${size}: … ` : ''}${leaves.slice(-4).join(' ')}]`,
      checkpoint: origin === OWN ? text : product.encodeNote({ text, signatures: [line] }),
      proofFrom: (oldSize) => product.subtreeProof({ start: 0n, end: oldSize }, size, nodeAt),
    };
    this.#trees.set(keyOf(origin, root), tree);
    return tree;
  }
}
