// This is the entry point `tlog-cosigner/testing`. It offers throwaway keys and a small log, for testing
// against a cosigner.

import { randomBytes, sign } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { privateKeyObject } from '../signers/algorithms.ts';
import { publicKeyOf } from '../signers/key-file.ts';
import { encodeAddCheckpoint } from './formats/add-checkpoint.ts';
import { encodeCheckpoint } from './formats/checkpoint.ts';
import { encodeNote } from './formats/note.ts';
import { encodeSignSubtree } from './formats/sign-subtree.ts';
import { TILE_HEIGHT, TILE_WIDTH, tileIn, tilePath } from './formats/tile.ts';
import { encodeVkey, KeyType, makeVkey } from './formats/vkey.ts';
import { checkSubtree, type NodeAt, subtreeHash, subtreeProof } from './merkle/build.ts';
import { leafHash, nodeHash } from './merkle/tree.ts';
import { sha256 } from './sha256.ts';

export { memorySigner } from '../signers/memory.ts';

/** A log in memory, with an Ed25519 key named like its origin. */
export interface MemoryLog {
  readonly origin: string;
  readonly vkey: string;
  readonly size: bigint;
  /** Adds entries, and returns the log. */
  append(...leaves: (string | Uint8Array)[]): MemoryLog;
  /** A copy with the same key. Append something else to it to make a fork. */
  fork(): MemoryLog;
  /** The Merkle hash of a subtree; by default, of the whole tree. */
  hash(start?: bigint, end?: bigint): Uint8Array;
  /** Proves a subtree in the whole tree: a consistency proof if `start` is 0, an inclusion proof for one leaf. */
  proof(start: bigint, end: bigint): Uint8Array[];
  /** The signed checkpoint of the whole tree. */
  checkpoint(): string;
  /** An add-checkpoint body for a witness that holds `oldSize`, by default 0. */
  request(oldSize?: bigint): string;
  /** The same without the signature, for a cosigner that has this log as its own. */
  unsignedRequest(oldSize?: bigint): string;
  /** A sign-subtree body. `cosigned` is the whole tree's checkpoint, with the cosigner's lines. */
  subtreeRequest(start: bigint, end: bigint, cosigned: string): string;
  /** Writes the checkpoint and the hash tiles into a folder, as c2sp.org/tlog-tiles lays them out. */
  writeTiles(folder: string): void;
}

/** The key is random, unless a `seed` is given. */
export function memoryLog(origin: string, seed?: string): MemoryLog {
  return logOf(origin, seed === undefined ? randomBytes(32) : sha256(Buffer.from(seed)), []);
}

/** `levels[0]` holds the leaf hashes, and each level above the complete nodes over them. */
function logOf(origin: string, seed: Uint8Array, levels: Uint8Array[][]): MemoryLog {
  const privateKey = privateKeyObject('ed25519', seed);
  const key = makeVkey(origin, KeyType.ed25519, publicKeyOf({ algorithm: 'ed25519', seed }));
  const nodeAt: NodeAt = (level, index) => levels[Number(level)]?.[Number(index)] as Uint8Array;

  function push(level: number, hash: Uint8Array): void {
    const nodes = (levels[level] ??= []);
    const sibling = nodes.length % 2 === 1 ? nodes.at(-1) : undefined;
    nodes.push(hash);
    if (sibling) push(level + 1, nodeHash(sibling, hash));
  }

  const text = (): string => encodeCheckpoint({ origin, size: log.size, root: log.hash(), extensions: [] });
  const grown = (oldSize: bigint, checkpoint: string): string =>
    encodeAddCheckpoint({ oldSize, proof: log.proof(0n, oldSize) }, checkpoint);

  const log: MemoryLog = {
    origin,
    vkey: encodeVkey(key),
    get size() {
      return BigInt(levels[0]?.length ?? 0);
    },
    append(...leaves) {
      for (const leaf of leaves) push(0, leafHash(Buffer.from(leaf)));
      return log;
    },
    fork: () =>
      logOf(
        origin,
        seed,
        levels.map((nodes) => [...nodes]),
      ),
    hash(start = 0n, end = log.size) {
      checkSubtree({ start, end }, log.size);
      return subtreeHash({ start, end }, nodeAt);
    },
    proof: (start, end) => subtreeProof({ start, end }, log.size, nodeAt),
    checkpoint() {
      const signed = text();
      const signature = sign(null, Buffer.from(signed), privateKey);
      return encodeNote({ text: signed, signatures: [{ name: origin, keyId: key.keyId, signature }] });
    },
    writeTiles(folder) {
      const save = (path: string, content: string | Uint8Array): void => {
        mkdirSync(dirname(join(folder, path)), { recursive: true });
        writeFileSync(join(folder, path), content);
      };
      levels
        .filter((_, height) => height % Number(TILE_HEIGHT) === 0)
        .forEach((hashes, level) => {
          for (let start = 0; start < hashes.length; start += TILE_WIDTH) {
            save(
              tilePath(tileIn(log.size, BigInt(level), BigInt(start / TILE_WIDTH))),
              Buffer.concat(hashes.slice(start, start + TILE_WIDTH)),
            );
          }
        });
      save('checkpoint', log.checkpoint());
    },
    request: (oldSize = 0n) => grown(oldSize, log.checkpoint()),
    unsignedRequest: (oldSize = 0n) => grown(oldSize, text()),
    subtreeRequest: (start, end, cosigned) =>
      encodeSignSubtree(
        { subtree: { start, end, hash: log.hash(start, end) }, proof: log.proof(start, end) },
        cosigned,
      ),
  };
  return log;
}
