// `doctor --pkcs11`, on SoftHSM and on its faults.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { eventually, pkcs11Tool, toolKey, ulong, until } from '../signers/pkcs11/helpers.js';
import { cosigner, MAIN, start } from '../support/command.js';
import { shimToken } from '../support/shim.js';
import { tempToken } from '../support/softhsm.js';

const doctor = (token, ...args) => cosigner(['doctor', '--pkcs11', token.uri(), ...args], { cwd: token.dir });
const objects = (token) => pkcs11Tool(token, '--list-objects');
const listed = (...mechanisms) => Buffer.concat(mechanisms.map(ulong));

test('reports on an empty token without its secrets, and leaves it empty', async () => {
  const token = tempToken();
  const { code, stdout, stderr } = await doctor(token, '--write');
  expect(code, stdout + stderr).toBe(0);
  for (const line of [
    /^ok +module .*libsofthsm2/m,
    /^ok +mechanisms .*CKM_ML_DSA no.*CKM_EDDSA yes/m,
    /^ok +ed25519 +a generated key signs/m,
    /^ok +encodings +public object: .*CKA_EC_PARAMS 06032b6570, CKA_EC_POINT of 34 bytes/m,
    /^ok +speed /m,
    /^ok +data /m,
    /^ok +clean-up /m,
  ])
    expect(stdout).toMatch(line);
  for (const hidden of [token.pin, token.pinFile, token.label]) expect(stdout + stderr).not.toContain(hidden);
  expect(objects(token)).toBe('');
});

test('without a terminal it writes nothing, and says what it could not check', async () => {
  const token = shimToken({ destroyError: 0x1b });
  const { code, stdout } = await cosigner(['doctor', '--json', '--pkcs11', `${token.uri()}&x-a=hidden`], {
    input: 'y\n',
  });
  expect(code).toBe(0);
  expect(JSON.parse(stdout).filter(({ status }) => status !== 'ok')).toMatchObject([
    { check: 'uri', detail: expect.stringContaining('no effect: x-a.') },
    { check: 'unchecked', detail: expect.stringMatching(/Ed25519 key.*data objects.*--write/) },
  ]);
  expect(objects(token)).toBe('');
});

test.each([
  ['y\r', /ok +data /],
  ['\r', /warn +unchecked /],
  ['\x04', /warn +unchecked /],
])('on a terminal it asks first, and heeds the answer %j', async (answer, outcome) => {
  const token = tempToken();
  const terminal = spawn('script', ['-qec', 'exec "$NODE" "$MAIN" doctor --pkcs11 "$URI"', '/dev/null'], {
    env: { ...process.env, SHELL: '/bin/sh', NODE: process.execPath, MAIN, URI: token.uri() },
  });
  const closed = once(terminal, 'close');
  onTestFinished(() => void terminal.kill('SIGKILL'));
  let screen = '';
  terminal.stdout.setEncoding('utf8').on('data', (text) => (screen += text));
  await eventually(() => expect(screen).toContain('[y/N]'));
  expect(objects(token)).toBe('');
  terminal.stdin.write(answer);
  expect(await closed).toEqual([0, null]);
  expect(screen).toMatch(outcome);
});

test("it signs with the URI's key, and destroys nothing else even if a search finds too much", async () => {
  const token = shimToken({ ignoreDataLabel: true });
  toolKey(token);
  pkcs11Tool(token, '--write-object', token.env.SOFTHSM2_CONF, '--type', 'data', '--label', 'anchor');
  const before = objects(token);
  for (const args of [[], ['--write']])
    expect((await doctor(token, ...args)).stdout).toMatch(/ed25519 +the URI's key signs/);
  expect(objects(token)).toBe(before);
});

test.each([
  ['crashes', { crash: true }, 3, /^fail +ed25519 .*died/m],
  ['signs wrongly', { wrongSignature: true }, 2, /^fail +ed25519 .*does not verify/m],
  ['has no data objects', { noDataObjects: true }, 0, /^warn +data .*in a file/m],
  ['has ML-DSA too', { listed: listed(0x1057, 0x1d) }, 0, /^ok +ml-dsa-44 +a generated key/m],
  ['has no Ed25519', { listed: listed(0x1041) }, 2, /in hex: 1041\nfail .*does not offer Ed25519/],
  ['is write-protected', { tokenFlags: 2 }, 0, /^warn +unchecked .*write-protected/m],
])('a token that %s is reported, and left empty', async (_, switches, code, line) => {
  const token = shimToken(switches);
  expect(await doctor(token, '--write')).toMatchObject({ code, stdout: expect.stringMatching(line) });
  expect(objects(token)).toBe('');
});

test('it names the objects that the token would not destroy', async () => {
  const token = shimToken({ destroyError: 0x1b });
  const { stdout } = await doctor(token, '--write');
  const [, label] = /^warn +clean-up .*a data object.*a private key.* (cosigner-trial-\w+)$/m.exec(stdout);
  expect(objects(token)).toContain(label);
});

test('Ctrl-C waits for the trial objects to be removed', async () => {
  const token = shimToken({ pauseRead: true });
  const { child, output, done } = start(['doctor', '--write', '--pkcs11', token.uri()]);
  await until(() => token.calls('pauseRead').length > 0);
  child.kill('SIGINT');
  await until(() => output.stderr.includes('Finishing'));
  token.set({ pauseRead: false });
  await done;
  expect(objects(token)).toBe('');
});

test('a wrong PIN is tried once, and the report still has what needs no login', async () => {
  const token = shimToken();
  writeFileSync(token.pinFile, 'not-the-pin');
  const { code, stdout } = await doctor(token, '--write');
  expect([code, token.calls('login').length]).toEqual([2, 1]);
  expect(stdout).toMatch(/CKM_EDDSA yes[^]*rejected the PIN/);
  expect(stdout).not.toContain('not-the-pin');
});

test('--write alone is a usage error', async () => {
  expect(await cosigner(['doctor', '--write'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--pkcs11'),
  });
});
