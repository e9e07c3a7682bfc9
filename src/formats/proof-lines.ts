// This file parses and encodes a Merkle proof as c2sp.org/tlog-witness and c2sp.org/tlog-proof write it, with
// one base64 hash on each line.

import { malformed } from '../errors.ts';
import { base64, parseHash } from './encoding.ts';

export const MAX_PROOF_LINES = 63;

export function parseProofLines(lines: readonly string[]): Uint8Array[] {
  if (lines.length > MAX_PROOF_LINES) throw malformed(`the proof has more than ${MAX_PROOF_LINES} lines`);
  return lines.map((line) => parseHash(line, 'a proof line'));
}

export function encodeProofLines(proof: readonly Uint8Array[]): string {
  return proof.map((hash) => `${base64(hash)}\n`).join('');
}
