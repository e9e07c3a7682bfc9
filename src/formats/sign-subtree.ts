// This file parses and encodes the body of a sign-subtree request (c2sp.org/tlog-witness):
//
//   subtree START END
//   the subtree's hash, in base64
//   the subtree consistency proof, one base64 hash on each line
//   an empty line
//   the signed checkpoint

import { malformed } from '../errors.ts';
import { type SignedCheckpoint, splitSignedCheckpoint } from './checkpoint.ts';
import type { Subtree } from './cosignature.ts';
import { parseDecimal, parseHash } from './encoding.ts';
import { encodeProofLines, parseProofLines } from './proof-lines.ts';
import { type Input, quote, signedText, splitHead } from './text.ts';

/** A claim that a checkpoint's tree holds a subtree. */
export interface SubtreeClaim {
  readonly subtree: Subtree;
  readonly proof: readonly Uint8Array[];
}

export function parseSignSubtree(input: Input): SubtreeClaim & { checkpoint: SignedCheckpoint } {
  const [[first = '', hash = '', ...hashes], rest] = splitHead(
    signedText(input, 'the request'),
    'the request',
  );
  const [, start, end] = /^subtree ([^ ]*) ([^ ]*)$/.exec(first) ?? [];
  if (start === undefined || end === undefined) {
    throw malformed(`the request must start with "subtree START END", not ${quote(first)}`);
  }
  const subtree = {
    start: parseDecimal(start, "the subtree's start"),
    end: parseDecimal(end, "the subtree's end"),
    hash: parseHash(hash, "the subtree's hash"),
  };
  return { subtree, proof: parseProofLines(hashes), checkpoint: splitSignedCheckpoint(rest) };
}

export function encodeSignSubtree({ subtree, proof }: SubtreeClaim, checkpoint: string): string {
  return `subtree ${subtree.start} ${subtree.end}\n${encodeProofLines([subtree.hash, ...proof])}\n${checkpoint}`;
}
