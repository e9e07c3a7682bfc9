// This file parses and encodes the body of an add-checkpoint request (c2sp.org/tlog-witness):
//
//   old SIZE
//   the consistency proof, one base64 hash on each line
//   an empty line
//   the signed checkpoint

import { malformed } from '../errors.ts';
import { type SignedCheckpoint, splitSignedCheckpoint, splitUnsignedCheckpoint } from './checkpoint.ts';
import { parseDecimal } from './encoding.ts';
import { encodeProofLines, parseProofLines } from './proof-lines.ts';
import { type Input, quote, signedText, splitHead } from './text.ts';

/** A claim that a checkpoint extends the tree of `oldSize`. */
export interface Growth {
  readonly oldSize: bigint;
  readonly proof: readonly Uint8Array[];
}

type Request = Growth & { readonly checkpoint: SignedCheckpoint };

export function parseAddCheckpoint(input: Input): Request {
  return parseRequest(input, splitSignedCheckpoint);
}

/** Parses the same body with an unsigned checkpoint, so that it ends after the checkpoint's text. */
export function parseSignCheckpoint(input: Input): Request {
  return parseRequest(input, splitUnsignedCheckpoint);
}

function parseRequest(input: Input, split: (text: string) => SignedCheckpoint): Request {
  const [[first = '', ...hashes], rest] = splitHead(signedText(input, 'the request'), 'the request');
  if (!first.startsWith('old '))
    throw malformed(`the request must start with "old SIZE", not ${quote(first)}`);
  const oldSize = parseDecimal(first.slice(4), 'the old size');
  return { oldSize, proof: parseProofLines(hashes), checkpoint: split(rest) };
}

export function encodeAddCheckpoint({ oldSize, proof }: Growth, checkpoint: string): string {
  return `old ${oldSize}\n${encodeProofLines(proof)}\n${checkpoint}`;
}
