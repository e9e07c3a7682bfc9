// `keys`, `keys add` and `keys retire`.

import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { Policy } from '../../src/verify.ts';
import { tempWitness } from '../support/command.js';
import { shimToken } from '../support/shim.js';
import { tempToken } from '../support/softhsm.js';
import { expectRefusal, verifyAll } from './helpers.js';

const listed = async (run) => JSON.parse((await run(['keys', '--json'])).stdout);
const args = ['--algorithm', 'ed25519'];

test('two rotations leave the key on its token and the ML-DSA key in place, and keep the comments', async () => {
  const log = memoryLog('log.example/a');
  const config = { publicUrl: 'https://witness.example/w1/' };
  const { file, run, vkeys } = await tempWitness({
    logs: [log],
    args: ['--pkcs11', tempToken().uri()],
    config,
  });
  writeFileSync(file, readFileSync(file, 'utf8').replace('"keys": [', '"keys": [ // Ours.'));
  const cosign = async () =>
    (await run(['cosign'], { input: log.append('leaf').request(log.size - 1n) })).stdout;
  const [first, mlDsa] = vkeys;

  const second = (await run(['keys', 'add'])).stdout.trim();
  verifyAll(await cosign(), [first, second, mlDsa]);
  const lines = (await run(['vkey', '--format', 'policy'])).stdout;
  expect(lines.match(/ https:\/\/witness\.example\/w1\n/g)).toHaveLength(3);
  expect(Policy.parse(`${lines}quorum none\n`).witnesses).toHaveLength(3);
  expect((await run(['keys', 'retire', `'${first}'\n`])).code).toBe(0);

  const third = (await run(['keys', 'add'])).stdout.trim();
  expect((await run(['keys', 'retire', second.split('+')[1]])).code).toBe(0);
  const note = await cosign();
  verifyAll(note, [third, mlDsa]);
  expect(note.match(/^— witness/gm)).toHaveLength(2);
  expect(await listed(run)).toMatchObject([
    { vkey: mlDsa, status: 'in use', place: expect.stringMatching(/ml-dsa-44\.pem$/) },
    { vkey: third, status: 'in use', place: expect.stringMatching(/^pkcs11:token=witness;object=cosigner-/) },
    { vkey: first, status: 'retired' },
    { vkey: second, status: 'retired' },
  ]);
  expect(readFileSync(file, 'utf8')).toContain('"keys": [ // Ours.');
  expectRefusal(await run(['keys', 'retire', third]), 2, /anchor/);
});

test('a stolen key is not listed as retired, and the last key stays', async () => {
  const { run, settings, vkeys } = await tempWitness({ args });
  expectRefusal(await run(['keys', 'retire', vkeys[0]]), 2, /last key/);
  expectRefusal(await run(['keys', 'retire', '00000000']), 2, /no key in use/);
  const second = (await run(['keys', 'add'])).stdout.trim();
  await run(['keys', 'add', '--algorithm', 'ml-dsa-44']);
  await run(['keys', 'retire', '--stolen', vkeys[0]]);
  expect((await run(['keys', 'retire', second])).stderr).toContain('no ed25519 key is left');
  expect(settings()).toMatchObject({ keys: [{ algorithm: 'ml-dsa-44' }], retiredKeys: [second] });
  await run(['keys', 'retire', '--stolen', second]);
  expect(settings().retiredKeys).toEqual([]);
});

test('a key whose file is lost is shown, is never made anew, and can be retired', async () => {
  const { dir, run, vkeys, settings } = await tempWitness();
  rmSync(join(dir, 'ed25519.pem'));
  expect((await listed(run)).map(({ status }) => status)).toEqual(['unreachable', 'in use']);
  expectRefusal(await run(['keys', 'add']), 2, /keys\[0\]: .*ed25519\.pem/);
  expect(existsSync(join(dir, 'ed25519.pem'))).toBe(false);
  expect((await run(['keys', 'retire', vkeys[0]])).code).toBe(0);
  expect(settings().retiredKeys).toEqual([vkeys[0]]);
});

test('a key that was on the token already is added only with --unused-key', async () => {
  const token = tempToken();
  const { run, settings } = await tempWitness({ args });
  const generate = ['--keypairgen', '--key-type', 'EC:edwards25519', '--label', 'made', '--id', '01'];
  execFileSync('pkcs11-tool', ['--module', token.module, '--login', '--pin', token.pin, ...generate], {
    stdio: 'pipe',
  });
  expectRefusal(await run(['keys', 'add', '--pkcs11', token.uri('made')]), 3, /keys add --unused-key/);
  expect(settings().keys).toHaveLength(1);
  expect((await run(['keys', 'add', '--pkcs11', token.uri('made'), '--unused-key'])).code).toBe(0);
  expect(settings().keys).toHaveLength(2);
});

test('a wrong PIN is offered once, however many keys the token has', async () => {
  const token = shimToken();
  const { run } = await tempWitness({ args: [...args, '--pkcs11', token.uri()] });
  await run(['keys', 'add']);
  writeFileSync(token.pinFile, 'wrong-pin');
  const before = token.calls('login').length;
  expectRefusal(await run(['keys']), 2, /rejected the PIN/);
  expect(token.calls('login')).toHaveLength(before + 1);
});
