// An ML-DSA-44 key behind Go's ssh-agent.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { openAgentSigner } from '../../signers/ssh-agent/signer.ts';
import { memoryLog } from '../../src/testing.ts';
import { cosigner } from '../support/command.js';
import { signerContract } from '../support/signer-contract.js';
import { tempDir } from '../support/temp.js';
import { accepts, goServer } from './golibs.js';

async function goAgent() {
  const socket = join(tempDir(), 'agent.sock');
  return { socket, ...(await goServer('agent.serve', { file: socket, seed: 'agent' })) };
}

signerContract("Go's agent", 'ml-dsa-44', async () =>
  openAgentSigner({ ...(await goAgent()), algorithm: 'ml-dsa-44' }),
);

test('a key of another algorithm than the config says is refused by name', async () => {
  await expect(openAgentSigner(await goAgent())).rejects.toThrow(/not a plain ssh-ed25519 key/);
});

test('the command cosigns with it, and torchwood verifies the cosignature', async () => {
  const [cwd, log] = [tempDir(), memoryLog('log.example/a').append('a')];
  const keys = [{ backend: 'ssh-agent', algorithm: 'ml-dsa-44', ...(await goAgent()) }];
  const config = { name: 'w.example', keys, state: 'state.db', logs: [{ keys: [log.vkey] }] };
  writeFileSync(join(cwd, 'config.json'), JSON.stringify(config));
  const made = await cosigner(['init', '--unused-key'], { cwd });
  expect(made.stderr).not.toContain('constant-time');
  const { stdout: note } = await cosigner(['cosign'], { cwd, input: log.request() });
  expect(accepts('torchwood.verify', { vkey: made.stdout.trim(), note })).toBe(true);
});
