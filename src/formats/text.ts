// This file reads untrusted text strictly, and makes it safe to show in messages.

import { Buffer } from 'buffer';
import { CosignerError, malformed } from '../errors.ts';

/** Text, or its UTF-8 bytes. */
export type Input = string | Uint8Array;

/** The limit on a request, a checkpoint or a proof. */
export const MAX_INPUT_BYTES = 128 * 1024;

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
// eslint-disable-next-line no-control-regex
const CONTROL = /[\x00-\x09\x0b-\x1f]/;

export function tooLarge(what: string, limit: number): CosignerError {
  return new CosignerError('too-large', `${what} is larger than ${limit} bytes`);
}

/**
 * Checks that the input is newline-terminated lines of UTF-8. Signed text is never repaired, since that would
 * change what was signed. The error says how it was damaged.
 */
export function signedText(input: Input, what: string): string {
  if (Buffer.byteLength(input) > MAX_INPUT_BYTES) throw tooLarge(what, MAX_INPUT_BYTES);
  const text = decode(input, what);
  if (text === '') throw malformed(`${what} is empty`);
  if (text.startsWith('\ufeff')) throw malformed(`${what} starts with a byte-order mark`);
  const control = CONTROL.exec(text)?.[0];
  if (control === '\r') throw malformed(`${what} has CR or CRLF line endings, where it must have LF`);
  if (control !== undefined) throw malformed(`${what} holds the control character ${quote(control)}`);
  if (!text.endsWith('\n')) throw malformed(`${what} has lost its final newline, or was cut short`);
  return text;
}

function decode(input: Input, what: string): string {
  if (typeof input === 'string') {
    if (/\p{Surrogate}/u.test(input)) throw malformed(`${what} is not valid Unicode`);
    return input;
  }
  if (/^(?:fffe|feff|00(?!00)..|(?!00)..00)$/.test(Buffer.from(input.subarray(0, 2)).toString('hex'))) {
    throw malformed(`${what} is in UTF-16, where it must be in UTF-8`);
  }
  try {
    return utf8.decode(input);
  } catch {
    throw malformed(`${what} is not valid UTF-8`);
  }
}

/** The lines of newline-terminated text. */
export function lines(text: string): string[] {
  return text.split('\n').slice(0, -1);
}

/** Splits text at its first empty line: the lines before it, and the text after it. */
export function splitHead(text: string, what: string): [head: string[], rest: string] {
  const gap = text.indexOf('\n\n');
  if (gap < 0) throw malformed(`${what} has no empty line before its checkpoint`);
  return [text.slice(0, gap).split('\n'), text.slice(gap + 2)];
}

/** Escapes whatever could move a cursor, reorder a line or hide in it. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu, (character) => {
    return `\\u{${(character.codePointAt(0) ?? 0).toString(16)}}`;
  });
}

/** Quotes, shortens and escapes untrusted text for a one-line message. */
export function quote(text: string): string {
  return `"${printable(text.length > 120 ? `${text.slice(0, 120)}…` : text)}"`;
}
