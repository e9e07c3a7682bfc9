import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../../src/testing.ts';
import { ROOT } from '../../support/manual.js';
import { tempToken } from '../../support/softhsm.js';
import { tempDir } from '../../support/temp.js';

test('without pkcs11js the project compiles and verifies, and a token says what is missing', () => {
  const cwd = tempDir();
  for (const name of ['src', 'signers', 'package.json', 'tsconfig.json'])
    cpSync(join(ROOT, name), join(cwd, name), { recursive: true });
  mkdirSync(join(cwd, 'node_modules'));
  for (const name of readdirSync(join(ROOT, 'node_modules')).filter((name) => name !== 'pkcs11js'))
    symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name));
  const env = () => ({ ...process.env, NODE_PATH: '' });
  const node = (...args) => spawnSync(process.execPath, args, { cwd, env: env(), encoding: 'utf8' });
  const cosigner = (...args) => node('dist/src/cli/main.js', ...args);
  expect(node('node_modules/typescript/bin/tsc')).toMatchObject({ status: 0, stdout: '' });

  const log = memoryLog('log.example/a').append('a');
  writeFileSync(join(cwd, 'checkpoint'), log.checkpoint());
  const verified = cosigner('verify', '--key', log.vkey, 'checkpoint');
  expect(verified.status, verified.stderr).toBe(0);
  expect(cosigner('init', '--name', 'w', '--pkcs11', tempToken().uri())).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('needs the pkcs11js addon'),
  });
});
