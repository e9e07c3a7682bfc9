// p11-kit's server and client do not carry EdDSA, so they stand for every token without Ed25519.

import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { failure, open, toolKey } from '../signers/pkcs11/helpers.js';
import { tempToken } from '../support/softhsm.js';

test.each([
  ['to generate a key', () => {}],
  ['to use an Ed25519 key', (token) => toolKey(token)],
  ['to use an ECDSA key', (token) => toolKey(token, { type: 'EC:prime256v1' })],
])('asked %s, it says what it offers, and not to upgrade', async (_, prepare) => {
  const token = tempToken();
  prepare(token);
  const socket = join(token.dir, 'socket');
  const args = ['server', '--foreground', '--name', socket, '--provider', token.module];
  const server = spawn('p11-kit', [...args, '--timeout', '120', `pkcs11:token=${token.label}`], {
    stdio: 'ignore',
  });
  vi.stubEnv('P11_KIT_SERVER_ADDRESS', `unix:path=${socket}`);
  onTestFinished(() => (server.kill(), vi.unstubAllEnvs()));
  await expect.poll(() => existsSync(socket)).toBe(true);

  const uri = token.uri().replace(/module-path=[^&]+/, 'module-name=p11-kit-client');
  const error = await open(token, { uri, generate: true }).catch((thrown) => thrown);
  expect(error).toMatchObject(failure('config', /offers no Ed25519.*It signs with RSA, DSA, ECDSA\./));
  expect(error.message).not.toContain('upgrade');
});
