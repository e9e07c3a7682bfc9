// Asks the operator on the terminal for a PIN, or for a yes or a no.

import { openSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { ReadStream } from 'node:tty';
import { misconfigured } from '../errors.ts';
import { printable } from '../formats/text.ts';

/** Standard input may be a file, so answers are read from the terminal itself. */
const openTerminal = (): ReadStream => new ReadStream(openSync('/dev/tty', 'r'));

/** Asks for a secret without echoing it. */
function ask(question: string): Promise<string> {
  const input = openTerminal();
  const reader = createInterface({ input, terminal: true, historySize: 0 });
  process.stderr.write(printable(question));
  return new Promise<string>((resolve, reject) => {
    reader.once('line', resolve).once('close', () => reject(misconfigured('no PIN was entered')));
  }).finally(() => {
    reader.close();
    input.destroy();
    process.stderr.write('\n');
  });
}

/** Anything but "y" or "yes" is a no, and so is Ctrl-D. */
async function askYesOrNo(question: string): Promise<boolean> {
  const input = openTerminal();
  process.stderr.write(`${printable(question)} [y/N] `);
  try {
    for await (const line of createInterface({ input })) return /^y(es)?$/i.test(line.trim());
    return false;
  } finally {
    input.destroy();
  }
}

// These are undefined when there is no terminal, because nobody could answer.
export const confirm = process.stderr.isTTY ? askYesOrNo : undefined;
export const prompt = process.stderr.isTTY ? ask : undefined;
