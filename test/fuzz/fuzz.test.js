import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { malformed } from '../../src/errors.ts';
import { ROOT } from '../support/manual.js';
import { SEED } from '../support/random.js';
import { fuzz, nameOf } from './fuzz.js';
import { TARGETS } from './targets.js';

const RUNS = 1000;

test.each(TARGETS.map((target) => [nameOf(target), target]))('%s takes damaged input', async (_, target) => {
  expect((await fuzz(target, RUNS, SEED)).parsed).toBeGreaterThan(0);
});

test('every exported parser has an entry in targets.js', () => {
  const exported = ['src', 'signers'].flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true })
      .filter((path) => path.endsWith('.ts'))
      .flatMap((path) => {
        const source = readFileSync(join(ROOT, folder, path), 'utf8');
        return source.match(/(?<=^export (?:async )?(?:function\*?|const) )(?:parse|decode)[A-Z]\w*/gm) ?? [];
      }),
  );
  const fuzzed = TARGETS.map(({ parser }) => parser.name).filter((name) => /^(parse|decode)/.test(name));
  expect(exported.sort()).toEqual(fuzzed.sort());
});

const digits = (refuse) => (text) => (/^\d+$/.test(text) ? text : refuse(text));
const quoting = (text) => Promise.reject(malformed(`not ${text}`));

test.each([
  ["lets another's error out", { parser: digits(BigInt), encode: String }, /Cannot convert/],
  ['quotes its input raw', { parser: digits(quoting), encode: String }, /printable/],
  ['loses meaning', { parser: digits(() => undefined), encode: (text) => text.slice(0, 5) }, /equal/],
  ['takes two spellings', { parser: (text) => text.trim(), encode: String, exact: true }, /spelling/],
])('the fuzzer finds a parser that %s', async (_, target, finding) => {
  await expect(fuzz({ ...target, seeds: ['123'] }, RUNS, SEED)).rejects.toThrow(finding);
});
