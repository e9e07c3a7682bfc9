// What an operator is told, and what still works, when the simulated device refuses.

import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { yubihsmModule } from '../../scripts/yubihsm-module.js';
import { explain } from '../../src/errors.ts';
import { tree } from '../engine/helpers.js';
import { eventually, expectSigns, failure, MESSAGE, open } from '../signers/pkcs11/helpers.js';
import { cosigner, tempWitness } from '../support/command.js';
import { site, tokenKey } from '../support/site.js';
import { tempDir } from '../support/temp.js';
import { LOG_ENTRIES } from './yubihsm/audit.js';
import { yubihsmToken } from './yubihsm/token.js';
import { CAPABILITIES } from './yubihsm/wire.js';

const without = (capability) => CAPABILITIES.filter((name) => name !== capability);
const init = (token, cwd = tempDir()) =>
  cosigner(['init', '--name', 'w.example', '--pkcs11', token.uri()], { cwd });
const allow = ({ device }, capabilities) => device.setAuthenticationKey(2, 'cosigner-password', capabilities);

test.each([
  [{ capabilities: without('generate-asymmetric-key') }, /needs the capability generate-asymmetric-key/],
  [{ delegated: [] }, /the delegated capability sign-eddsa/],
  [{ capabilities: without('sign-eddsa'), delegated: CAPABILITIES }, /needs the capability sign-eddsa/],
  [{ ed25519: false }, /offers no Ed25519 through this module\. It signs with ECDSA\./],
])('init names what is missing: %#', async (options, cause) => {
  const { code, stderr } = await init(await yubihsmToken(options));
  expect([code, stderr]).toEqual([2, expect.stringMatching(cause)]);
  expect(stderr).not.toContain('upgrade');
});

test.each(['get-opaque', 'put-opaque', 'delete-opaque'])(
  'without %s the anchor goes into a file, doctor says what that costs, and the witness restarts',
  async (capability) => {
    const token = await yubihsmToken({ capabilities: without(capability), signMs: 0 });
    const first = await init(token);
    expect(first.stderr).toMatch(new RegExp(`cannot hold the anchor.*needs the capability ${capability}`));

    const args = ['--pkcs11', token.uri('second')];
    const w = await tempWitness({ logs: [{ origin: tree(0).origin, vkey: tree(0).vkey }], args });
    expect(w.settings().anchor).toEqual({ backend: 'file', path: 'anchor.db' });
    for (const size of [1, 2]) {
      const server = await w.serve();
      expect((await server.add(tree(size).request(BigInt(size - 1)))).status).toBe(200);
      expect((await server.stop()).code).toBe(0);
    }
    expect((await w.run(['doctor'])).stdout).toMatch(/^warn +anchor .*snapshot.*fork unnoticed/m);
    expect(token.stored()).toHaveLength(capability === 'put-opaque' ? 0 : 1);
  },
);

test("sign-eddsa alone is enough for a key that Yubico's shell has made", async () => {
  const token = await yubihsmToken({ capabilities: ['sign-eddsa'], delegated: [], signMs: 0 });
  await promisify(execFile)(yubihsmModule().shell, [
    ...['--connector', token.connector, '--noproxy', '127.0.0.1', '--password', 'password'],
    ...'-a generate-asymmetric-key -A ed25519 --label cosigner --capabilities sign-eddsa'.split(' '),
  ]);
  const w = site({ keys: [tokenKey(token.uri())] });
  expect(await w.init(true)).toMatchObject({ anchor: 'file', generated: [] });
  expect(await w.sign(tree(1))).toHaveProperty('note');
});

/** A witness whose anchor is on the device, and which has then been asked to sign without delete-opaque. */
async function deniedLater() {
  const token = await yubihsmToken({ signMs: 0 });
  const w = site({ keys: [tokenKey(token.uri())], anchor: { backend: 'pkcs11', everySeconds: 0 } });
  await w.init();
  allow(token, without('delete-opaque'));
  await w.run(async (engine) => {
    for (let size = 1; size <= 5; size++) {
      const outcome = await engine.addCheckpoint(tree(size).request(BigInt(size - 1))).catch(explain);
      expect(outcome).toMatch(/needs the capability delete-opaque/);
    }
  });
  for (let starts = 0; starts < 2; starts++) expect(await w.open().catch(explain)).toMatch(/delete-opaque/);
  expect(token.stored()).toHaveLength(2);
  w.save();
  return { w, token, run: (...args) => cosigner(args, { cwd: w.dir }) };
}

test('a delete that is denied later does not fill the device, and all heals with the capability', async () => {
  const { w, token, run } = await deniedLater();
  expect((await run('doctor')).stdout).toMatch(/^warn +anchor .*old record.*delete-opaque/m);
  allow(token, CAPABILITIES);
  await w.sign(tree(6), 1n);
  expect(token.stored()).toHaveLength(1);
});

test('after a delete that is denied later, the anchor can move to a file', async () => {
  const { w, run } = await deniedLater();
  w.settings.anchor = { backend: 'file' };
  w.save();
  for (const args of ['state recover --accept', 'state release --all'])
    expect(await run(...args.split(' '))).toMatchObject({ code: 0 });
  expect(await w.sign(tree(6), 1n)).toHaveProperty('note');
});

async function withFullLog() {
  const token = await yubihsmToken({ signMs: 0 });
  const signer = await open(token, { generate: true });
  const { audit } = token.device;
  const fill = () => {
    while (audit.unread.length < LOG_ENTRIES) audit.record('signEddsa');
    audit.forced = true;
  };
  fill();
  return { token, signer, fill, empty: () => (audit.unread = []) };
}

test('an audit log that is emptied in a moment fails no call', async () => {
  const { token, signer, fill, empty } = await withFullLog();
  for (const call of [
    () => expectSigns(signer),
    () => signer.addData('note', MESSAGE),
    () => signer.removeData('note', MESSAGE),
  ]) {
    let tries = 0;
    fill();
    token.device.onCommand = () => ++tries === 3 && empty();
    await call();
    expect(tries).toBeGreaterThanOrEqual(3);
  }
  expect(token.stored()).toEqual([]);
});

test('a key is generated once, although the log was full at the first try', async () => {
  const token = await yubihsmToken({ signMs: 0 });
  const { device } = token;
  device.onCommand = (name) => {
    const isFirstTry =
      name === 'generateAsymmetricKey' && device.commands.indexOf(name) === device.commands.length - 1;
    Object.assign(device.audit, { forced: isFirstTry, unread: Array(LOG_ENTRIES).fill({}) });
  };
  await expectSigns(await open(token, { generate: true }));
  expect(device.flash.objects.filter(({ privateKey }) => privateKey)).toHaveLength(1);
});

test('an audit log that stays full is named, is an outage, and heals', async () => {
  const { token, signer, empty } = await withFullLog();
  const named = failure('unavailable', /CKR_DEVICE_MEMORY.*full audit log/);
  await expect(open(token)).rejects.toMatchObject(named);
  await expect(signer.sign(MESSAGE)).rejects.toMatchObject(named);
  empty();
  await eventually(() => expectSigns(signer));
});
