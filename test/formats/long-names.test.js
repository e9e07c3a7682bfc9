// Names of many megabytes, which overflow the stack of a regular expression that matches them whole.

import { expect, test } from 'vitest';
import { checkOrigin } from '../../src/formats/checkpoint.ts';
import { parseLogList } from '../../src/formats/log-list.ts';
import { checkKeyName } from '../../src/formats/note.ts';
import { memoryLog } from '../../src/testing.ts';

const huge = '€'.repeat(10_000_000);

test.each([checkOrigin, checkKeyName])('%o reads a huge name to its end', (check) => {
  expect(() => check(`${huge}\n`)).toThrow(expect.objectContaining({ code: 'malformed' }));
});

test("a list's entry with an origin over 128 KiB is skipped, and its neighbour is kept", () => {
  const { vkey } = memoryLog('log.example/a');
  const origins = [huge, 'a'.repeat(131_073), 'a'.repeat(131_072)];
  const entries = origins.map((origin) => `vkey ${vkey}\norigin ${origin}\nqpd 1\ncontact a\n`);
  const { logs, skipped } = parseLogList(Buffer.from(`logs/v0\n${entries.join('')}`));
  expect(logs.map(({ origin }) => origin.length)).toEqual([131_072]);
  expect(skipped).toEqual([2, 6].map((line) => `line ${line}: the origin is larger than 131072 bytes`));
});
