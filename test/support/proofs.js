// Proofs in trees of one or two leaves, made from the specifications without any of our code.

import { generateKeyPairSync, sign } from 'node:crypto';
import { cosignatureKey, ed25519Key, sha256, signedNote, treeHead } from './logs.js';

const sibling = sha256([0], 'first');
const hex = (bytes) => bytes.toString('hex');

/** For the second of two leaves, which is also the extra data. */
export function tlogProof(leaf, log, ...witnesses) {
  const head = treeHead({ origin: log.name, size: 2n, root: sha256([1], sibling, sha256([0], leaf)) });
  const note = signedNote(head, ...[log, ...witnesses].map((key) => key.line(head)));
  return `c2sp.org/tlog-proof@v1\nextra ${Buffer.from(leaf).toString('base64')}\nindex 1\n${sibling.toString('base64')}\n\n${note}`;
}

/** Gives the `proof`, a `policy` of one witness, and the `submitter` in hex. */
export function sigsumProof(message, { version = 2, size = 2, leafSignature } = {}) {
  const pair = generateKeyPairSync('ed25519');
  const [submitter, log, witness] = [ed25519Key('s', pair), ed25519Key('l'), cosignatureKey('w')];
  const keyHash = ({ publicKey }) => hex(sha256(publicKey));
  const checksum = sha256(message);
  leafSignature ??= sign(
    null,
    Buffer.concat([Buffer.from('sigsum.org/v1/tree-leaf\0'), checksum]),
    pair.privateKey,
  );
  const leaf = sha256([0], checksum, leafSignature, sha256(submitter.publicKey));
  const root = size === 1 ? leaf : sha256([1], sibling, leaf);
  const head = treeHead({ origin: `sigsum.org/v1/tree/${keyHash(log)}`, size, root });
  const lines = [
    `version=${version}`,
    `log=${keyHash(log)}`,
    `leaf=${version === 1 ? `${hex(checksum).slice(0, 4)} ` : ''}${keyHash(submitter)} ${hex(leafSignature)}`,
    '',
    `size=${size}`,
    `root_hash=${hex(root)}`,
    `signature=${hex(log.signature(head))}`,
    `cosignature=${keyHash(witness)} 1000 ${hex(witness.signature(head, 1000n).subarray(8))}`,
    ...(size === 1 ? [] : ['', 'leaf_index=1', `node_hash=${hex(sibling)}`]),
  ];
  return {
    proof: `${lines.join('\n')}\n`,
    policy: `log ${hex(log.publicKey)}\nwitness w ${hex(witness.publicKey)}\nquorum w\n`,
    submitter: hex(submitter.publicKey),
  };
}
