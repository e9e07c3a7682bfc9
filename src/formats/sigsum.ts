// This file parses Sigsum proofs (sigsum.org) of versions 1 and 2, and encodes the leaves that they prove. A
// proof has three sections of `key=value` lines, with an empty line between them:
//
//   version, log and leaf
//   size, root_hash, signature and any cosignature lines
//   leaf_index and the node_hash lines (left out if the tree has one leaf)

import { Buffer } from 'buffer';
import { malformed } from '../errors.ts';
import type { Timestamped } from './cosignature.ts';
import { hex, parseDecimal, parseHex } from './encoding.ts';
import { KeyValues } from './key-values.ts';
import { MAX_SIGNATURES } from './note.ts';
import { MAX_PROOF_LINES } from './proof-lines.ts';
import { type Input, quote, signedText } from './text.ts';

export interface SigsumTreeHead {
  readonly size: bigint;
  readonly root: Uint8Array;
  readonly signature: Uint8Array;
  readonly cosignatures: readonly (Timestamped & { readonly keyHash: string })[];
}

/** Key hashes are in lower-case hex, like fingerprints. */
export interface SigsumProof extends SigsumTreeHead {
  readonly version: 1 | 2;
  readonly logKeyHash: string;
  /** The first two bytes of the checksum, which only version 1 has. */
  readonly shortChecksum: Uint8Array | undefined;
  readonly submitterKeyHash: string;
  readonly leafSignature: Uint8Array;
  readonly index: bigint;
  readonly proof: readonly Uint8Array[];
}

export function parseSigsumProof(input: Input): SigsumProof {
  const reader = new KeyValues(signedText(input, 'the proof'));
  const stated = reader.value('version');
  if (stated !== '1' && stated !== '2')
    throw malformed(`a Sigsum proof has version 1 or 2, not ${quote(stated)}`);
  const version = stated === '1' ? 1 : 2;
  const logKeyHash = keyHash(reader.value('log'));
  const leaf = reader.fields('leaf', version === 1 ? 3 : 2);
  const shortChecksum = version === 1 ? parseHex(leaf.shift() ?? '', 2, 'the short checksum') : undefined;
  const submitterKeyHash = keyHash(leaf[0] ?? '');
  const leafSignature = parseHex(leaf[1] ?? '', 64, "the leaf's signature");
  reader.emptyLine();
  const head = readTreeHead(reader);
  if (head.size === 0n) throw malformed('the proof is for an empty tree');
  const inclusion = head.size === 1n ? { index: 0n, proof: [] } : readInclusion(reader);
  reader.end();
  return { version, logKeyHash, shortChecksum, submitterKeyHash, leafSignature, ...head, ...inclusion };
}

export function readTreeHead(reader: KeyValues): SigsumTreeHead {
  const head = {
    size: parseDecimal(reader.value('size'), 'the tree size'),
    root: parseHex(reader.value('root_hash'), 32, 'the root hash'),
    signature: parseHex(reader.value('signature'), 64, "the log's signature"),
    cosignatures: reader
      .repeated('cosignature', 3, MAX_SIGNATURES)
      .map(([key = '', time = '', signature = '']) => ({
        keyHash: keyHash(key),
        timestamp: parseDecimal(time, "a cosignature's time"),
        signature: parseHex(signature, 64, 'a cosignature'),
      })),
  };
  const keyHashes = head.cosignatures.map((cosignature) => cosignature.keyHash);
  const repeated = keyHashes.find((hash, index) => keyHashes.indexOf(hash) < index);
  if (repeated !== undefined) throw malformed(`there are two cosignatures with the key hash ${repeated}`);
  return head;
}

function readInclusion(reader: KeyValues): Pick<SigsumProof, 'index' | 'proof'> {
  reader.emptyLine();
  const index = parseDecimal(reader.value('leaf_index'), 'the index');
  return {
    index,
    proof: reader
      .repeated('node_hash', 1, MAX_PROOF_LINES)
      .map(([hash = '']) => parseHex(hash, 32, 'a node hash')),
  };
}

function keyHash(text: string): string {
  return hex(parseHex(text, 32, 'a key hash'));
}

/** What a submitter signs. */
export function leafMessage(checksum: Uint8Array): Uint8Array {
  return Buffer.concat([Buffer.from('sigsum.org/v1/tree-leaf\0'), checksum]);
}

export function encodeLeaf(
  checksum: Uint8Array,
  { leafSignature, submitterKeyHash }: SigsumProof,
): Uint8Array {
  return Buffer.concat([checksum, leafSignature, Buffer.from(submitterKeyHash, 'hex')]);
}
