// Asks the operator for a PIN on the terminal.

import { openSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { ReadStream } from 'node:tty';
import { misconfigured } from '../errors.ts';
import { printable } from '../formats/text.ts';

/** Asks for a secret without echoing it. Standard input may be a file, so this reads the terminal itself. */
function ask(question: string): Promise<string> {
  const input = new ReadStream(openSync('/dev/tty', 'r'));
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

/** This is undefined when there is no terminal, because nobody could answer. */
export const prompt = process.stderr.isTTY ? ask : undefined;
