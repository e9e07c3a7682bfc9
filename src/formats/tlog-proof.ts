// This file parses and encodes c2sp.org/tlog-proof, which shows offline that a leaf is in a log:
//
//   c2sp.org/tlog-proof@v1
//   extra BASE64 (optional)
//   index NUMBER
//   the inclusion proof, one base64 hash on each line
//   an empty line
//   the signed checkpoint

import { malformed } from '../errors.ts';
import { type SignedCheckpoint, splitSignedCheckpoint } from './checkpoint.ts';
import { base64, parseBase64, parseDecimal } from './encoding.ts';
import { encodeProofLines, parseProofLines } from './proof-lines.ts';
import { type Input, quote, signedText, splitHead } from './text.ts';

const HEADER = 'c2sp.org/tlog-proof@v1';

export interface Inclusion {
  /** No signature or proof authenticates this data, so anyone could have written it. */
  readonly extra?: Uint8Array | undefined;
  readonly index: bigint;
  readonly proof: readonly Uint8Array[];
}

export function parseTlogProof(input: Input): Inclusion & { readonly checkpoint: SignedCheckpoint } {
  const [[header = '', ...head], rest] = splitHead(signedText(input, 'the proof'), 'the proof');
  if (header !== HEADER) throw malformed(`the proof must start with "${HEADER}", not ${quote(header)}`);
  const extra = head[0]?.startsWith('extra ') ? parseBase64(head[0].slice(6), 'the extra data') : undefined;
  const [index = '', ...hashes] = extra ? head.slice(1) : head;
  if (!index.startsWith('index '))
    throw malformed(`the proof must have "index NUMBER" next, not ${quote(index)}`);
  return {
    extra,
    index: parseDecimal(index.slice(6), 'the index'),
    proof: parseProofLines(hashes),
    checkpoint: splitSignedCheckpoint(rest),
  };
}

export function encodeTlogProof({ extra, index, proof }: Inclusion, checkpoint: string): string {
  return `${HEADER}\n${extra ? `extra ${base64(extra)}\n` : ''}index ${index}\n${encodeProofLines(proof)}\n${checkpoint}`;
}
