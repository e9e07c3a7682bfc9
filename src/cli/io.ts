// Reads the commands' input and writes their output. Results go to standard output, and the rest to standard error.

import { once } from 'node:events';
import { readFileUpTo } from '../files.ts';
import { base64 } from '../formats/encoding.ts';
import { MAX_INPUT_BYTES, printable, tooLarge } from '../formats/text.ts';
import { clearProgress } from './progress-line.ts';

/** `-` or no path reads standard input. */
export async function readInput(path: string | undefined, limit = MAX_INPUT_BYTES): Promise<Buffer> {
  if (path !== undefined && path !== '-') return readFileUpTo(path, limit);
  if (process.stdin.isTTY) say('Reading standard input. End it with Ctrl-D.');
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of process.stdin as AsyncIterable<Buffer>) {
    length += chunk.length;
    if (length > limit) throw tooLarge('standard input', limit);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Writes without escaping, because signed text and similar results must stay byte for byte as they are. */
export function write(text: string): void {
  clearProgress();
  process.stdout.write(text);
}

/** Writes lines for people to read, with unprintable characters escaped. */
export function print(lines: readonly string[]): void {
  write(lines.map((line) => `${printable(line)}\n`).join(''));
}

/** Waits until a slow reader has taken what was written. Gives false if the reader has gone. */
export async function drained(): Promise<boolean> {
  const { stdout } = process;
  if (stdout.errored) return false;
  return (
    !stdout.writableNeedDrain ||
    once(stdout, 'drain').then(
      () => true,
      () => false,
    )
  );
}

export function printJson(value: unknown): void {
  write(`${toJson(value, 2)}\n`);
}

/** Sizes and times are strings, since JSON numbers lose precision above 2^53. Bytes are base64. */
export function toJson(value: unknown, indent = 0): string {
  const text = JSON.stringify(
    value,
    function (this: Record<string, unknown>, key, item: unknown) {
      const original = this[key];
      return original instanceof Uint8Array
        ? base64(original)
        : typeof item === 'bigint'
          ? String(item)
          : item;
    },
    indent,
  );
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return text.replace(/[\x7f-\x9f\p{Cf}\p{Zl}\p{Zp}]/gu, (found) => found.split('').map(escape).join(''));
}

export function printTable(rows: readonly (readonly string[])[]): void {
  const cells = rows.map((row) => row.map(printable));
  const widths = (cells[0] ?? []).map((_, i) =>
    cells.reduce((most, row) => Math.max(most, row[i]?.length ?? 0), 0),
  );
  print(
    cells.map((row) =>
      row
        .map((cell, i) => cell.padEnd(widths[i] ?? 0))
        .join('  ')
        .trimEnd(),
    ),
  );
}

export function say(line: string): void {
  clearProgress();
  process.stderr.write(`${printable(line)}\n`);
}
