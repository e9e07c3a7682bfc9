// This file parses and encodes signed notes (c2sp.org/signed-note). It verifies no signature. A note is a
// text that ends in a newline, then an empty line, then one or more signature lines:
//
//   — NAME base64(4-byte key ID, signature)

import { Buffer } from 'buffer';
import { malformed } from '../errors.ts';
import { base64, parseBase64, view } from './encoding.ts';
import { type Input, lines, quote, signedText } from './text.ts';

export const MAX_SIGNATURES = 100;

export interface SignatureLine {
  readonly name: string;
  readonly keyId: number;
  /** The bytes that follow the key ID. */
  readonly signature: Uint8Array;
}

export interface Note {
  /** The signed text, including its final newline. */
  readonly text: string;
  readonly signatures: readonly SignatureLine[];
}

export function checkKeyName(name: string): void {
  // eslint-disable-next-line no-control-regex
  if (name === '' || /[\p{White_Space}\p{Surrogate}\x00-\x1f+]/u.test(name)) {
    throw malformed(`the key name ${quote(name)} must not be empty, or hold a space or a plus sign`);
  }
}

export function parseNote(input: Input): Note {
  return splitNote(signedText(input, 'the note'));
}

/** The input must have passed `signedText`. */
export function splitNote(note: string): Note {
  const gap = note.lastIndexOf('\n\n');
  if (gap < 0) throw malformed('the note has no empty line before its signatures');
  if (gap + 2 === note.length) throw malformed('the note ends in an empty line, where signatures must be');
  return { text: note.slice(0, gap + 1), signatures: parseSignatureLines(note.slice(gap + 2)) };
}

/** The input must have passed `signedText`. */
export function parseSignatureLines(text: string): SignatureLine[] {
  const all = lines(text);
  if (all.length > MAX_SIGNATURES) throw malformed(`there are more than ${MAX_SIGNATURES} signature lines`);
  return all.map(parseSignatureLine);
}

function parseSignatureLine(line: string): SignatureLine {
  const [dash = '', name = '', encoded, more] = line.split(' ', 4);
  if (/^(?:-{1,3}|[‐-–−])$/.test(dash)) {
    throw malformed('a signature line starts with a hyphen or a short dash, where it must have an em dash');
  }
  if (dash !== '—' || encoded === undefined || more !== undefined) {
    throw malformed(`a signature line must be an em dash, a key name and base64, not ${quote(line)}`);
  }
  checkKeyName(name);
  const bytes = view(parseBase64(encoded, 'a signature'));
  if (bytes.length < 5) throw malformed('a signature is too short to hold more than a key ID');
  return { name, keyId: bytes.readUInt32BE(), signature: bytes.subarray(4) };
}

export function encodeSignatureLines(signatures: readonly SignatureLine[]): string {
  let text = '';
  for (const { name, keyId, signature } of signatures) {
    const bytes = Buffer.allocUnsafe(4 + signature.length);
    bytes.writeUInt32BE(keyId);
    bytes.set(signature, 4);
    text += `— ${name} ${base64(bytes)}\n`;
  }
  return text;
}

export function encodeNote({ text, signatures }: Note): string {
  return `${text}\n${encodeSignatureLines(signatures)}`;
}
