// The unit is checked as a file, and its command is run without systemd.

import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempWitness } from '../support/command.js';
import { readPage, ROOT } from '../support/manual.js';
import { tempToken } from '../support/softhsm.js';

const UNIT = 'deploy/cosigner.service';
const setting = (name) => new RegExp(`^${name}=(.*)`, 'm').exec(readPage(UNIT))?.[1];
const analyze = (...args) => spawnSync('systemd-analyze', [...args, join(ROOT, UNIT)], { encoding: 'utf8' });

test('passes systemd-analyze verify, which only warns of a misspelt key', () => {
  expect(analyze('verify', '--recursive-errors=no')).toMatchObject({ status: 0, stdout: '', stderr: '' });
});

test('has an exposure of at most 2.5, and leaves V8 and USB devices usable', () => {
  const { status, stdout } = analyze('security', '--offline=true', '--threshold=25');
  expect(status, stdout).toBe(0);
  expect(['MemoryDenyWriteExecute', 'PrivateDevices', 'PrivateNetwork'].filter(setting)).toEqual([]);
});

test('its command reads the PIN from the credential, and is not restarted after a wrong or missing one', async () => {
  const token = tempToken();
  const args = ['--pkcs11', token.uri().replace(/&pin-source=.*/, '')];
  const env = {};
  const witness = await tempWitness({ args, env: Object.assign(env, { COSIGNER_PIN: token.pin }) });
  const [variable, path] = setting('Environment').replace('/run/credentials/%n', witness.dir).split('=');
  Object.assign(env, { COSIGNER_PIN: '', [variable]: path });
  const credential = join(witness.dir, setting('LoadCredential').split(':')[0]);
  const command = setting('ExecStart').replace('/var/lib/cosigner', witness.dir).split(' ').slice(2);
  for (const [pin, cause] of [
    [`${token.pin}0`, /PIN/],
    [setting('SetCredential').replace('pin:\\n', '\n'), /holds no PIN/],
  ]) {
    writeFileSync(credential, pin);
    const { code, stderr } = await witness.run(command);
    expect(stderr).toMatch(cause);
    expect(String(code)).toBe(setting('RestartPreventExitStatus'));
  }
  writeFileSync(credential, `${token.pin}\n`);
  const server = await witness.serve();
  const [, shell, script] = /^(\S+) -c '(.*)'$/.exec(setting('ExecReload'));
  // With no program on the PATH, only the shell's own kill can do it.
  const reload = spawnSync(shell, ['-c', script], { env: { PATH: witness.dir, MAINPID: server.child.pid } });
  expect(reload.status).toBe(0);
  await server.logged({ msg: 'config reloaded' });
});
