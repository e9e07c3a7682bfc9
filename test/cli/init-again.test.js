// An `init` that fails at any step can be run again, and then gives a witness that signs.

import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { cosigner } from '../support/command.js';
import { shimToken } from '../support/shim.js';
import { tempDir } from '../support/temp.js';

const log = memoryLog('log.example/a').append('a');
const INIT = ['init', '--name', 'witness.example/w1', '--log', log.vkey];

/** Each fault gives the options of the run that fails, and `undo`, which takes the fault away. */
const folderAt = (name) => (cwd) => {
  mkdirSync(join(cwd, name));
  return { undo: () => rmSync(join(cwd, name), { recursive: true }) };
};
const atRename = (action) => () => {
  const code = `import fs from 'fs'; import { syncBuiltinESMExports } from 'module';
    fs.renameSync = () => { ${action} }; syncBuiltinESMExports();`;
  return { env: { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(code)}` } };
};
const onToken = (name, value) => (_, token) => {
  token.set({ [name]: value });
  return { undo: () => token.set({ [name]: false }) };
};
const CKR_DEVICE_ERROR = 0x30;

test.each([
  ['logging in', onToken('loginError', CKR_DEVICE_ERROR)],
  ['the second key', folderAt('ml-dsa-44.pem')],
  ['the state', folderAt('state.db-wal')],
  ['the ledger', folderAt('ledger-witness.example_w1.db-wal')],
  ['the anchor', onToken('createError', CKR_DEVICE_ERROR)],
  ['the config', atRename("throw Object.assign(new Error(), { code: 'ENOSPC' })")],
  ['the config, by SIGKILL', atRename("process.kill(process.pid, 'SIGKILL')")],
])('after a failure at %s', async (_, fault) => {
  const cwd = tempDir();
  const token = shimToken();
  const args = [...INIT, '--pkcs11', token.uri()];
  const { undo, env } = fault(cwd, token);
  expect((await cosigner(args, { cwd, env })).code).not.toBe(0);
  expect(readdirSync(cwd)).not.toContain('config.json');
  undo?.();
  const again = await cosigner(args, { cwd });
  expect(again.stderr).toContain('Ready');
  expect(readdirSync(cwd)).not.toContain('config.json.unfinished');
  expect((await cosigner(['cosign'], { cwd, input: log.request() })).code).toBe(0);
});

test('a key that may have signed since the failure is not taken for a new one', async () => {
  const cwd = tempDir();
  const run = (args, input) => cosigner(args, { cwd, input });
  const keys = [{ backend: 'file', algorithm: 'ed25519', path: 'key.pem' }];
  const config = { name: 'w.example', keys, state: 'state.db', anchor: { backend: 'none' } };
  writeFileSync(join(cwd, 'config.json'), JSON.stringify({ ...config, logs: [{ keys: [log.vkey] }] }));
  const { undo } = folderAt('state.db-wal')(cwd);
  expect((await run(['init'])).code).not.toBe(0);
  undo();
  const unfinished = readFileSync(join(cwd, 'config.json.unfinished'));
  expect((await run(['init'])).stderr).toContain('Ready');
  writeFileSync(join(cwd, 'config.json.unfinished'), unfinished);
  expect((await run(['cosign'], log.request())).code).toBe(0);
  rmSync(join(cwd, 'state.db'));
  expect((await run(['init'])).stderr).toContain('Nothing will be signed yet');
});
