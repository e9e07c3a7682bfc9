import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { isPkcs11Signer } from '../../../signers/pkcs11/signer.ts';
import { shimToken } from '../../support/shim.js';
import { tempToken } from '../../support/softhsm.js';
import { eventually, expectSigns, failure, hex, moveFolder, open, toolKey } from './helpers.js';

const [A, B] = [Uint8Array.of(0xaa), Uint8Array.of(0xbb, 0)];
const read = async (signer, label = 'note') => (await signer.readData(label)).map(hex).sort();

async function withObject(token) {
  const signer = await open(token, { generate: true });
  await signer.addData('note', A);
  return signer;
}

test.each([
  ['SoftHSM', tempToken],
  ['a token that refuses CKA_PRIVATE', () => shimToken({ noPrivateData: true })],
  ['a token that hangs once it has refused CKA_PRIVATE', () => shimToken({ yubihsm: true })],
])('%s adds, reads and removes by label and value, across processes', async (_, make) => {
  const token = make();
  const [one, two] = [await open(token, { generate: true }), await open(token)];
  expect(await read(two)).toEqual([]);
  for (const value of [A, B, A]) await one.addData('note', value);
  await one.addData('notes', A);
  expect(await read(two)).toEqual(['aa', 'aa', 'bb00']);
  await two.removeData('note', A);
  await one.removeData('note', Uint8Array.of(0xbb));
  expect([await read(one), await read(one, 'notes')]).toEqual([['bb00'], ['aa']]);
});

test('an object replaced between the search and the read is searched for again', async () => {
  const token = shimToken();
  const reader = await withObject(token);
  const writer = await open(token, { uri: token.uri().replace(encodeURI(token.module), token.softhsm) });
  token.set({ pauseRead: true });
  const values = read(reader);
  await eventually(() => expect(token.calls('pauseRead')).toHaveLength(1));
  await writer.addData('note', B);
  await writer.removeData('note', A);
  token.set({ pauseRead: false });
  expect(await values).toEqual(['bb00']);
});

test.each([
  ['its folder is gone', moveFolder],
  ['it is pulled', (token, removed) => token.set({ removed })],
  ['the login is lost', (token, loggedOut) => token.set({ loggedOut })],
])('each call is an outage, and none finds nothing, when %s', async (_, fault) => {
  const token = shimToken();
  const signers = [await withObject(token), await open(token), await open(token)];
  fault(token, true);
  const calls = [signers[0].readData('note'), signers[1].removeData('note', A)];
  const results = await Promise.allSettled(calls);
  results.push(...(await Promise.allSettled([signers[2].describe()])));
  for (const { reason } of results) expect(reason).toMatchObject(failure('unavailable', /token/));
  fault(token, false);
  expect(await eventually(() => read(signers[0]))).toEqual(['aa']);
});

test.each([
  [{ noDataObjects: true }, /CKR_ATTRIBUTE_VALUE_INVALID/],
  [{ createError: 0x54 }, /CKR_FUNCTION_NOT_SUPPORTED/],
  [{ createError: 0x31 }, /CKR_DEVICE_MEMORY/],
  [{ tokenFlags: 0x2 }, /CKR_SESSION_READ_ONLY/],
])('a token with %j refuses an object and goes on signing', async (switches, code) => {
  const token = shimToken(switches);
  toolKey(token);
  const signer = await open(token);
  await expect(signer.addData('note', A)).rejects.toMatchObject(failure('config', code));
  expect(await read(signer)).toEqual([]);
  await expectSigns(signer);
});

test('a device error while adding is an outage', async () => {
  await expect(withObject(shimToken({ createError: 0x30 }))).rejects.toMatchObject(
    failure('unavailable', /CKR_DEVICE_ERROR/),
  );
});

test('too many objects, and a label that a device would cut, are refused', async () => {
  const signer = await withObject(tempToken());
  await Promise.all(Array.from({ length: 63 }, () => signer.addData('note', B)));
  expect(await read(signer)).toHaveLength(64);
  await signer.addData('note', B);
  await expect(read(signer)).rejects.toMatchObject(failure('config', /more than 64/));
  await expect(signer.addData('é'.repeat(21), A)).rejects.toMatchObject(failure('config', /40 bytes/));
});

test('a signer describes its token and key, and an earlier wrong PIN', async () => {
  const token = tempToken();
  const signer = await open(token, { generate: true });
  expect([isPkcs11Signer(signer), isPkcs11Signer({ ...signer })]).toEqual([true, false]);
  expect(await signer.describe()).toEqual({
    module: token.module,
    library: expect.stringMatching(/^".+" 2\.\d+$/),
    token: expect.stringMatching(/^"witness", model "SoftHSM v2", serial "\w{16}"$/),
    pin: 'ok',
    sensitive: true,
    extractable: false,
    neverExtractable: true,
    alwaysAuthenticate: false,
  });
  writeFileSync(token.pinFile, 'not-the-pin');
  await expect(open(token)).rejects.toThrow(/rejected/);
  writeFileSync(token.pinFile, token.pin);
  expect((await (await open(token)).describe()).pin).toBe('count-low');
});

test('a lost login hides the objects, and is noticed even if the key still shows', async () => {
  const token = shimToken({ visibleKey: true });
  const signer = await withObject(token);
  const listed = ['--module', token.softhsm, '--token-label', token.label, '--list-objects'];
  const withoutLogin = execFileSync('pkcs11-tool', listed, { encoding: 'utf8' });
  expect([withoutLogin.includes('Private Key'), withoutLogin.includes('note')]).toEqual([true, false]);
  token.set({ loggedOut: true });
  await expect(read(signer)).rejects.toMatchObject(failure('unavailable', /ended the login/));
});
