// Logs of 20 million leaves and more. All leaves of one log are equal, so each level of its tree has one hash,
// while its roots and proofs are as long, and as costly to check, as any.

import { createHash, createPublicKey, sign } from 'node:crypto';
import { privateKeyObject } from '../dist/signers/algorithms.js';
import { encodeAddCheckpoint } from '../dist/src/formats/add-checkpoint.js';
import { encodeCheckpoint } from '../dist/src/formats/checkpoint.js';
import { encodeNote } from '../dist/src/formats/note.js';
import { encodeVkey, sigsumLogKey } from '../dist/src/formats/vkey.js';
import { subtreeHash, subtreeProof } from '../dist/src/merkle/build.js';
import { leafHash, nodeHash } from '../dist/src/merkle/tree.js';

const FIRST_SIZE = 20_000_003n;
/** Leaves between two checkpoints. */
const STEP = 37n;

const levels = [leafHash(Buffer.from('leaf'))];
while (levels.length < 40) levels.push(nodeHash(levels.at(-1), levels.at(-1)));
const equalNodes = (level) => levels[level];

/** Its origin is Sigsum's, which every contender takes. `next()` gives the body of its next request. */
export function benchLog(number) {
  const key = privateKeyObject('ed25519', createHash('sha256').update(`log ${number}`).digest());
  const vkey = sigsumLogKey(Buffer.from(createPublicKey(key).export({ format: 'jwk' }).x, 'base64url'));
  const { name: origin, keyId } = vkey;
  let oldSize = 0n;
  function next(
    size = oldSize === 0n ? FIRST_SIZE + 101n * BigInt(number) : oldSize + STEP,
    nodeAt = equalNodes,
  ) {
    const text = encodeCheckpoint({
      origin,
      size,
      root: subtreeHash({ start: 0n, end: size }, nodeAt),
      extensions: [],
    });
    const note = encodeNote({
      text,
      signatures: [{ name: origin, keyId, signature: sign(null, Buffer.from(text), key) }],
    });
    const body = encodeAddCheckpoint(
      { oldSize, proof: subtreeProof({ start: 0n, end: oldSize }, size, nodeAt) },
      note,
    );
    oldSize = size;
    return body;
  }
  return { origin, vkey: encodeVkey(vkey), next };
}

export const benchLogs = (count) => Array.from({ length: count }, (_, number) => benchLog(number));

/** Whole HTTP requests, in one lane for each connection. A log stays in one lane, so its requests keep their order. */
export function prepare(logs, rounds, connections = logs.length) {
  const lanes = Array.from({ length: connections }, () => []);
  for (let round = 0; round < rounds; round++) {
    logs.forEach((log, index) => {
      const body = log.next();
      const head = `POST /add-checkpoint HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: ${Buffer.byteLength(body)}\r\n\r\n`;
      lanes[index % connections].push(Buffer.from(head + body));
    });
  }
  return lanes;
}
