// Every `ts` block of the manual is a whole program. It runs in an empty folder, after the shell command in
// a `<!-- first: COMMAND -->` before it.

import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { codeBlocks, PAGES, readPage, ROOT, runShell } from '../support/manual.js';

const examples = PAGES.flatMap((page) =>
  codeBlocks(readPage(page))
    .filter(({ language }) => language === 'ts')
    .map((block) => ({ ...block, name: `${page.replace(/\W/g, '-')}-${block.line}` })),
);

let project, compiled;

/** The package as a user has it: its published files and its dependencies, and none of our other types. */
function install(modules) {
  const { name, files, dependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  for (const file of [...files.filter((pattern) => !pattern.startsWith('!')), 'package.json'])
    cpSync(join(ROOT, file), join(modules, name, file), { recursive: true });
  for (const dependency of [...Object.keys(dependencies), '@types/node']) {
    mkdirSync(dirname(join(modules, dependency)), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', dependency), join(modules, dependency));
  }
}

beforeAll(() => {
  project = mkdtempSync(join(tmpdir(), 'cosigner-'));
  install(join(project, 'node_modules'));
  for (const { name, code } of examples) writeFileSync(join(project, `${name}.mts`), code);
  const compilerOptions = {
    strict: true,
    noUncheckedIndexedAccess: true,
    noUnusedLocals: true,
    verbatimModuleSyntax: true,
    module: 'nodenext',
    target: 'es2023',
    lib: ['es2023'],
    types: ['node'],
  };
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  compiled = spawnSync(process.execPath, [tsc], { cwd: project, encoding: 'utf8' });
  return () => rmSync(project, { recursive: true, force: true });
});

test("the examples and the package's declarations type-check", () => {
  expect(examples).not.toEqual([]);
  expect(compiled).toMatchObject({ stdout: '', status: 0 });
});

test.each(examples)('$name runs', async ({ name, marker }) => {
  const first = /^first: (.*)/.exec(marker)?.[1] ?? '';
  await runShell(`${first}\n'${process.execPath}' '${join(project, name)}.mjs'`);
});
