import { execSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { tempDir } from './support/temp.js';

/** Runs what `npm start` runs after its set-up, until it has shown everything. */
async function localWitness(dir, env) {
  const options = { env: { ...process.env, COSIGNER_LOCAL_DIR: dir, COSIGNER_LOCAL_PORT: '0', ...env } };
  const child = spawn(process.execPath, ['scripts/local-witness.js'], options);
  const closed = once(child, 'close');
  onTestFinished(() => child.kill());
  let output = '';
  await new Promise((resolve, reject) => {
    child.stderr.on('data', (text) => (output += text));
    child.stdout.on('data', (text) => (output += text).includes('Ctrl-C') && resolve());
    void closed.then(() => reject(new Error(output)));
  });
  return { output, stop: async () => (child.kill('SIGINT'), (await closed)[0]) };
}

test('npm start cosigns on a token, refuses a fork, and reuses its state', async () => {
  const dir = tempDir();
  const first = await localWitness(dir);
  expect(first.output).toMatch(/SoftHSM token[^]*from 0 to 3[^]*\(Ed25519\)[^]*\(ML-DSA-44\)[^]*422 .*fork/);
  expect(readFileSync(join(dir, 'config.json'), 'utf8')).toContain('pkcs11:');
  const reply = execSync(`${/curl .*/.exec(first.output)[0]} -s --noproxy '*'`).toString();
  expect(reply).toMatch(/^(— localhost\/witness \S+\n){2}$/);
  expect(await first.stop()).toBe(0);

  const second = await localWitness(dir);
  expect(second.output).toMatch(/Using the witness[^]*from 4 to 7/);
  expect(await second.stop()).toBe(0);
});

test('npm start falls back to a key file, and says so', async () => {
  const { output, stop } = await localWitness(tempDir(), { PATH: tempDir() });
  expect(output).toMatch(/in a file, because SoftHSM or the pkcs11js addon is missing[^]*\(Ed25519\)/);
  expect(await stop()).toBe(0);
});
