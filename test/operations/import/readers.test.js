// Damaged and odd databases of other witnesses.

import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readLitewitness, readOmniwitness } from '../../../src/operations/import/witnesses.ts';
import { tree } from '../../engine/helpers.js';
import { litewitnessFile, omniwitnessFile } from './helpers.js';

const log = tree(3);

test("a damaged schema's control characters do not reach the terminal", () => {
  const file = litewitnessFile([log]);
  writeFileSync(file, readFileSync(file, 'latin1').replace('autoindex', '\x1b[2Jindex'), 'latin1');
  expect(() => readLitewitness(file)).toThrow('sqlite_\\u{1b}[2Jindex');
});

test('a stored note keeps every readable line, and one with none is refused', () => {
  const read = (note) => readOmniwitness(omniwitnessFile([{ origin: log.origin, note }])).logs[0].checkpoint;
  const [text] = log.checkpoint().split(/(?<=\n)\n/);
  const checkpoint = read(log.checkpoint() + '— a AAAAAAA=\n— \x01 AAAAAAA=\nodd\n'.repeat(150));
  expect([checkpoint.text, checkpoint.signatures.length]).toEqual([text, 151]);
  expect(() => read(`${text}\nodd\n`)).toThrow('a signature line must be');
  expect(() => read('x— a AAAAAAA=\n')).toThrow('no empty line');
});
