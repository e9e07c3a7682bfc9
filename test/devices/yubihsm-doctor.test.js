// `doctor --pkcs11`, through Yubico's module and before the simulated device.

import { expect, test } from 'vitest';
import { cosigner, tempWitness } from '../support/command.js';
import { yubihsmToken } from './yubihsm/token.js';
import { CAPABILITIES, TYPE } from './yubihsm/wire.js';

const without = (capability) => ({ capabilities: CAPABILITIES.filter((name) => name !== capability) });
const types = ({ device }) => device.flash.objects.map(({ type }) => type);

async function doctor(token, ...args) {
  const { code, stdout, stderr } = await cosigner(['doctor', '--pkcs11', token.uri(), ...args]);
  expect(stdout + stderr).not.toContain('cosigner-password');
  expect(token.device.openSessions).toBe(0);
  return `${stdout}exit ${code}`;
}

test('writes only when it may, and removes what it wrote', async () => {
  const token = await yubihsmToken();
  const before = types(token);
  const asked = await token.cost(async () =>
    expect(await doctor(token)).toMatch(/warn +unchecked[^]*exit 0/),
  );
  const allowed = await token.cost(async () => {
    const report = await doctor(token, '--write');
    expect(report).toMatch(/"YubiHSM"[^]*CKM_EDDSA yes[^]*CKA_EC_POINT of 34 bytes[^]*ok +data[^]*exit 0/);
    expect(report).not.toMatch(/^(warn|fail)/m);
  });
  expect([asked.writes, allowed.writes]).toEqual([0, 4]);
  expect(types(token)).toEqual(before);
});

test("leaves a witness's key and anchor as they are", async () => {
  const token = await yubihsmToken();
  await tempWitness({ args: ['--pkcs11', token.uri()] });
  const before = [types(token), token.stored()];
  expect(await doctor(token, '--write')).toMatch(/the URI's key signs[^]*ok +data[^]*exit 0/);
  expect([types(token), token.stored()]).toEqual(before);
});

test.each([
  ['put-opaque', /warn +data[^]*ok +clean-up[^]*exit 0/, []],
  ['get-opaque', /warn +data[^]*ok +clean-up[^]*exit 0/, []],
  ['sign-eddsa', /fail +ed25519[^]*ok +clean-up/, []],
  ['delete-opaque', /warn +clean-up .*a data object/, [TYPE.opaque]],
  ['delete-asymmetric-key', /warn +clean-up .*a private key/, [TYPE.asymmetricKey]],
])('says what fails without %s, and what is left', async (capability, report, left) => {
  const token = await yubihsmToken(without(capability));
  const before = types(token);
  expect(await doctor(token, '--write')).toMatch(report);
  expect(types(token)).toEqual([...before, ...left]);
});
