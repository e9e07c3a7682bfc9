// Set-up runs in a tiny project, with stand-ins for apt-get, sudo and npm that record their calls.

import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { tempDir } from '../support/temp.js';

const lock = (version, more) => JSON.stringify({ packages: { 'node_modules/a': { version }, ...more } });

function project({ without = [], aptWorks = true } = {}) {
  const dir = tempDir();
  const path = (file) => join(dir, file);
  const write = (file, text) => {
    mkdirSync(dirname(path(file)), { recursive: true });
    writeFileSync(path(file), text, { mode: 0o755 });
  };
  const command = (name, script) => write(`bin/${name}`, `#!/bin/sh\n${script}\n`);
  cpSync(new URL('../../scripts', import.meta.url), path('scripts'), { recursive: true });
  write('package.json', JSON.stringify({ type: 'module', engines: { node: '>=20.19' } }));
  write('package-lock.json', lock('1.0.0', { '': {}, 'node_modules/elsewhere': { optional: true } }));
  write('node_modules/.package-lock.json', lock('1.0.0'));
  write('node_modules/pkcs11js/index.js', '');
  write('calls', '');
  for (const name of ['g++', 'make', 'python3', 'softhsm2-util', 'systemd-analyze'])
    if (!without.includes(name)) command(name, '');
  command('npm', 'echo "npm $*" >> calls');
  command('sudo', 'shift; exec "$@"');
  command('apt-get', `echo "apt-get $*" >> calls; ${aptWorks ? ': > bin/softhsm2-util' : 'exit 100'}`);
  symlinkSync('/usr/bin/env', path('bin/env'));
  const setUp = (purpose = 'start') => {
    const options = { env: { PATH: path('bin') }, encoding: 'utf8' };
    const { status, stderr } = spawnSync(process.execPath, [path('scripts/setup.js'), purpose], options);
    return { status, stderr, calls: readFileSync(path('calls'), 'utf8') };
  };
  return { path, write, setUp };
}

test('only builds when nothing is missing, and then needs no compiler', () => {
  const { setUp } = project({ without: ['g++'] });
  expect(setUp()).toMatchObject({ status: 0, calls: 'npm run --silent build\n' });
});

test.each([
  ['is missing', ({ path }) => rmSync(path('node_modules'), { recursive: true })],
  ['has another version', ({ write }) => write('package-lock.json', lock('1.0.1'))],
  ['lacks a package', ({ write }) => write('package-lock.json', lock('1.0.0', { 'node_modules/b': {} }))],
])('runs npm ci when node_modules %s', (_, change) => {
  const clone = project();
  change(clone);
  expect(clone.setUp()).toMatchObject({ status: 0, calls: expect.stringMatching(/^npm ci /) });
});

test('never reinstalls through a linked node_modules', () => {
  const { path, write, setUp } = project();
  renameSync(path('node_modules'), path('shared'));
  symlinkSync(path('shared'), path('node_modules'));
  write('package-lock.json', lock('1.0.1'));
  expect(setUp()).toMatchObject({ status: 1, calls: '', stderr: expect.stringContaining('is a link') });
});

test('installs a missing package, saying so', () => {
  const { status, stderr, calls } = project({ without: ['softhsm2-util'] }).setUp();
  expect(status).toBe(0);
  expect(stderr).toMatch(/^setup: installing softhsm2 .*\nsetup: building\n$/);
  expect(calls).toMatch(/update\napt-get .* install .* softhsm2\n/);
});

test('goes on where SoftHSM cannot be had', () => {
  const { setUp } = project({ without: ['softhsm2-util'], aptWorks: false });
  expect(setUp()).toMatchObject({ status: 0, stderr: expect.stringContaining('going on without softhsm2') });
});

test('installs again for a pkcs11js that does not load, but only where it is needed', () => {
  const { write, setUp } = project();
  write('node_modules/pkcs11js/index.js', 'throw 1');
  expect(setUp('start').calls).not.toContain('npm ci');
  expect(setUp('systemd').calls).toContain('npm ci');
});

test('where no compiler can be had, npm start goes on, and tests with a token say what to install', () => {
  const { path, setUp } = project({ without: ['g++'], aptWorks: false });
  rmSync(path('node_modules'), { recursive: true });
  expect(setUp('systemd')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('apt-get install g++'),
  });
  expect(setUp('start')).toMatchObject({ status: 0, calls: expect.stringContaining('npm ci') });
});
