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
