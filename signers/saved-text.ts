// This file normalizes text that an editor saved with a byte-order mark, in UTF-16, or with CRLF line
// endings.

import { Buffer } from 'buffer';

const LF = 0x0a;
const CR = 0x0d;

/** The file's content in UTF-8 with plain newlines. Other octets are left as they are. */
export function normalizeSaved(bytes: Uint8Array): Buffer {
  const encoding = utf16Order(bytes);
  const utf8 = encoding ? Buffer.from(new TextDecoder(encoding).decode(bytes)) : Buffer.from(bytes);
  const text = utf8.subarray(utf8.toString('hex', 0, 3) === 'efbbbf' ? 3 : 0);
  // A lone CR ends a line only in a file that has no LF. No editor mixes the two, and treating such a CR as a
  // line ending would turn the rest of a comment into an active line.
  const ending = text.includes(LF) ? LF : CR;
  if (text.at(-1) === CR) text[text.length - 1] = ending;
  // The bytes are rewritten in place, since replacing in a string takes some 40 bytes of memory for each
  // line.
  let length = 0;
  for (const byte of text) {
    if (byte === ending) while (text[length - 1] === CR) length--;
    text[length++] = byte === ending ? LF : byte;
  }
  return text.subarray(0, length);
}

/**
 * Detects UTF-16. These files start with an ASCII character, so a zero byte beside it shows UTF-16 even
 * without a byte-order mark.
 */
function utf16Order([first, second]: Uint8Array): 'utf-16le' | 'utf-16be' | undefined {
  if (first === undefined || second === undefined) return undefined;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return undefined;
}
