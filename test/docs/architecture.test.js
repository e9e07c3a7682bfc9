// An auditor follows docs/architecture.md by its names, so they must survive each rename.

import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readPage, ROOT } from '../support/manual.js';

const PAGE = readPage('docs/architecture.md');
const SOURCES = readdirSync(join(ROOT, 'src'), { recursive: true }).map((path) => join(ROOT, 'src', path));
const quoted = (text) => [...text.matchAll(/`([^`\n]+)`/g)].map(([, name]) => name);

test('the files that docs/architecture.md names exist', () => {
  const toRead = [...PAGE.matchAll(/^\| `(src\/\w*\/?)` \|(.*?)\|/gm)].flatMap(([, folder, files]) =>
    quoted(files).map((file) => folder + file),
  );
  const elsewhere = quoted(PAGE).filter((name) => /^(src|signers|test)\//.test(name));
  expect(toRead).toContain('src/engine/sign-checkpoint.ts');
  expect([...toRead, ...elsewhere].filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
});

test('each function that keeps a promise is defined in the file that is named for it', () => {
  const named = [...PAGE.matchAll(/`(\w+)` in `([\w-]+\.ts)`/g)];
  const isDefined = ([, name, file]) =>
    SOURCES.filter((path) => path.endsWith(`/${file}`)).some((path) =>
      new RegExp(`(function\\*?|class|interface|async) ${name}\\b`).test(readFileSync(path, 'utf8')),
    );
  expect(named).not.toEqual([]);
  expect(named.filter((match) => !isDefined(match)).map(([text]) => text)).toEqual([]);
});

test('the files that decide whether a fork can be signed have at most 1,500 lines', () => {
  const files = [...PAGE.matchAll(/^\| `(src\/\w*\/?)` \|(.*?)\|/gm)].flatMap(([, folder, names]) =>
    quoted(names).map((name) => folder + name),
  );
  const lines = files.map((path) => readFileSync(join(ROOT, path), 'utf8').split('\n').length - 1);
  expect(files).toContain('src/state/reconcile.ts');
  expect(lines.reduce((sum, count) => sum + count)).toBeLessThanOrEqual(1500);
});

test('each threat that docs/threat-model.md calls protected is a test of that name', () => {
  const table = readPage('docs/threat-model.md').split('| Threat | Defence |')[1].split('\n\n')[0];
  const threats = [...table.matchAll(/^\| ([A-Z].*?) \|/gm)].map(([, threat]) => threat);
  const tests = readPage('test/journal/threat-model.test.js');
  expect(threats.length).toBeGreaterThan(10);
  expect(threats.filter((threat) => !tests.includes(threat))).toEqual([]);
});
