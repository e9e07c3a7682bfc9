import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { cosigner, tempWitness } from '../support/command.js';
import { tempToken } from '../support/softhsm.js';
import { tempDir } from '../support/temp.js';
import { expectRefusal } from './helpers.js';

const log = memoryLog('log.example/a').append('a');
const contents = (dir) => readdirSync(dir).map((name) => [name, readFileSync(join(dir, name), 'hex')]);

test('makes private files, and overwrites neither a config, a state nor a key', async () => {
  const { dir, file, vkeys, run } = await tempWitness();
  for (const name of ['ed25519.pem', 'ml-dsa-44.pem', 'state.db'])
    expect(statSync(join(dir, name)).mode & 0o777, name).toBe(0o600);
  for (const [path, cause] of [
    [file, /config\.json exists/],
    [join(dir, 'state.db'), /state\.db exists/],
  ]) {
    const before = contents(dir);
    expectRefusal(await run(['init', '--name', 'other.example']), 2, cause);
    expect(contents(dir)).toEqual(before);
    rmSync(path);
  }
  expectRefusal(await run(['init', '--name', 'witness.example/w1']), 3, /another state.*--unused-key/);
  for (const name of readdirSync(dir)) if (name.endsWith('.db')) rmSync(join(dir, name));
  const again = await run(['init', '--name', 'witness.example/w1']);
  expect(again.stdout).toBe(`${vkeys.join('\n')}\n`);
  expect(again.stderr).toContain('Nothing will be signed yet');
});

test('completes a config written by hand, beside that config, and keeps the tree when run again', async () => {
  const dir = tempDir();
  const file = join(dir, 'mine.json');
  const keys = [{ backend: 'file', algorithm: 'ed25519', path: 'my.pem' }];
  const text = JSON.stringify({ name: 'w.example', keys, state: 'my.db', logs: [{ keys: [log.vkey] }] });
  writeFileSync(file, text);
  const options = { cwd: tempDir(), env: { COSIGNER_CONFIG: file } };
  const made = await cosigner(['init'], options);
  expect(readdirSync(dir)).toEqual(expect.arrayContaining(['my.db', 'my.pem']));
  expect(readdirSync(options.cwd)).toEqual([]);
  expect((await cosigner(['cosign'], { ...options, input: log.request() })).code).toBe(0);
  expect(await cosigner(['init'], options)).toMatchObject({ code: 0, stdout: made.stdout });
  expectRefusal(await cosigner(['cosign'], { ...options, input: log.request() }), 1, /stored size is 1/);
  expect(readFileSync(file, 'utf8')).toBe(text);
});

test('a key that was on the token already signs only after --unused-key', async () => {
  const { module, pin, uri } = tempToken();
  const generate = ['--keypairgen', '--key-type', 'EC:edwards25519', '--label', 'cosigner', '--id', '01'];
  execFileSync('pkcs11-tool', ['--module', module, '--login', '--pin', pin, ...generate], { stdio: 'pipe' });
  const { run } = await tempWitness({ logs: [log], args: ['--pkcs11', uri()] });
  expect((await run(['init'])).stderr).toContain('Nothing will be signed yet');
  expectRefusal(await run(['cosign'], { input: log.request() }), 3, /--unused-key/);
  expect((await run(['init', '--unused-key'])).stderr).toContain('Ready');
  expect((await run(['cosign'], { input: log.request() })).code).toBe(0);
});

test('pairs each --origin with the --log before it, and gathers the keys of one origin', async () => {
  const [a, b, c] = ['a', 'b', 'c'].map((name) => memoryLog(`${name}.example`).vkey);
  const args = ['--log', a, '--log', b, '--origin', 'a tree', `--log=${c}`, '--origin=a tree'];
  const { settings, vkeys } = await tempWitness({ args: [...args, '--algorithm', 'ml-dsa-44'] });
  expect(settings().logs).toEqual([
    { origin: 'a.example', keys: [a] },
    { origin: 'a tree', keys: [b, c] },
  ]);
  expect(settings().keys).toMatchObject([{ algorithm: 'ml-dsa-44' }]);
  expect(vkeys).toHaveLength(1);
});

test.each([
  ['no name and no config', [], /init --name/],
  ['a log without a name', ['--log', log.vkey], /needs --name/],
  ['a name with a space', ['--name', 'my witness'], /name: /],
  ['an origin before its log', ['--name', 'w', '--origin', 'o', '--log', log.vkey], /must follow/],
  ['a bad log key', ['--name', 'w', '--log', 'junk'], /--log: /],
  ['a PIN in the URI', ['--name', 'w', '--pkcs11', 'pkcs11:object=k?pin-value=73915'], /pin-source/],
  ['a token without Ed25519', ['--name', 'w', '--pkcs11', 'pkcs11:', '--algorithm', 'ml-dsa-44'], /ed25519/],
])('refuses %s and leaves nothing behind', async (_, args, cause) => {
  const cwd = tempDir();
  const result = await cosigner(['init', ...args], { cwd });
  expectRefusal(result, 2, cause);
  expect(result.stderr).not.toContain('73915');
  expect(readdirSync(cwd)).toEqual([]);
});
