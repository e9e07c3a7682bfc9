// Configs and command lines as people write them.

import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { cosigner, MAIN, start, tempWitness } from '../support/command.js';
import { tempDir } from '../support/temp.js';

const log = memoryLog('log.example/a').append('a');

test('a config may have comments, last commas, a bare port, ~/ and CRLF, and an edit keeps them', async () => {
  const [cwd, HOME] = [tempDir(), tempDir()];
  const lines = [
    '{ // Ours.',
    '  "name": "w.example", "listen": 7380, "state": "~/state.db",',
    '  "keys": [{ "backend": "file", "algorithm": "ed25519", "path": "~/key.pem" },], /* one */',
    `  "logs": [{ "origin": "log.example/a\u00a0", "keys": ["${log.vkey}"] }],`,
    '}',
  ];
  writeFileSync(join(cwd, 'config.json'), `\ufeff${lines.join('\r\n')}`);
  const options = { cwd, env: { HOME } };
  expect((await cosigner(['init'], options)).stderr).toMatch(/logs\[0\]: .* invisible character U\+00A0/);
  expect((await cosigner(['keys', 'add'], options)).code).toBe(0);
  expect(readdirSync(HOME).filter((name) => /\.pem$|^state\.db$/.test(name))).toHaveLength(3);
  const edited = readFileSync(join(cwd, 'config.json'), 'utf8');
  expect(edited).toMatch(/\/\/ Ours\.\r\n[^]*\/\* one \*\/\r\n/);
  expect(edited).not.toMatch(/[^\r]\n/);
});

test('--listen goes into a new config, and overrides it for one serve', async () => {
  const cwd = tempDir();
  await cosigner(['init', '--name', 'w.example', '--listen', '8000'], { cwd });
  expect(JSON.parse(readFileSync(join(cwd, 'config.json'))).listen).toBe('127.0.0.1:8000');
  const { output } = start(['serve', '--listen', '127.0.0.1:0'], { cwd });
  await expect
    .poll(() => output.stderr, { timeout: 60_000 })
    .toMatch(/"url":"http:\/\/127\.0\.0\.1:(?!8000")\d+"/);
});

test('init and verify take a key from a file, or as it was pasted', async () => {
  const file = join(tempDir(), 'log.vkey');
  writeFileSync(file, `${log.vkey}\r\n`);
  const { settings, run } = await tempWitness({ args: ['--log', file] });
  expect(settings().logs).toEqual([{ origin: log.origin, keys: [log.vkey] }]);
  for (const key of [file, ` “${log.vkey}”\n`])
    expect((await run(['verify', '--key', key], { input: log.checkpoint() })).code).toBe(0);
});

test('progress shows on a terminal only', async () => {
  const code = `
    import { showProgress } from '${new URL('progress-line.js', `file://${MAIN}`)}';
    import { reportProgress } from '${new URL('../progress.js', `file://${MAIN}`)}';
    let now = 0; performance.now = () => (now += 300);
    showProgress(); for (const done of [1, 2, 4]) reportProgress('Copying trees', done, 4);`;
  const script = join(tempDir(), 'work.mjs');
  writeFileSync(script, code);
  expect(spawnSync('node', [script], { encoding: 'utf8' })).toMatchObject({ status: 0, stderr: '' });
  const { stdout } = spawnSync('script', ['-qec', `node ${script}`, '/dev/null'], { encoding: 'utf8' });
  expect(stdout.split('\r\x1b[K').slice(-2)).toEqual(['Copying trees: 2 of 4 (50%)', '']);
});
