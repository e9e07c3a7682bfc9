// The signer, through Yubico's module and before the simulated device.

import { expect, test } from 'vitest';
import { expectSigns, failure, open } from '../signers/pkcs11/helpers.js';
import { yubihsmToken } from './yubihsm/token.js';
import { CAPABILITIES } from './yubihsm/wire.js';

const LABEL = 'tlog-cosigner anchor';
const [OLD, NEW] = ['a', 'b'].map((letter) => Buffer.from(JSON.stringify({ text: letter.repeat(700) })));
const read = async (signer) => (await signer.readData(LABEL)).map((value) => Buffer.from(value));
const without = (capability) => CAPABILITIES.filter((name) => name !== capability);

async function withRecord(options) {
  const token = await yubihsmToken(options);
  const signer = await open(token, { generate: true });
  await signer.addData(LABEL, OLD);
  return { ...token, signer };
}

test('a read and a replacement take few commands, and only the replacement writes', async () => {
  const { signer, cost, stored } = await withRecord();
  expect(await cost(async () => expect(await read(signer)).toEqual([OLD]))).toEqual({
    commands: { listObjects: 3, getOpaque: 2 },
    writes: 0,
  });
  expect(await cost(() => signer.addData(LABEL, NEW))).toEqual({
    commands: { putOpaque: 1, getObjectInfo: 1, listObjects: 1 },
    writes: 1,
  });
  expect(await cost(() => signer.removeData(LABEL, OLD))).toEqual({
    commands: { listObjects: 3, getOpaque: 4, deleteObject: 1 },
    writes: 1,
  });
  expect(stored()).toEqual([NEW.toString()]);
});

test('objects of other labels are neither read nor removed, however many there are', async () => {
  const { signer, device, cost, stored } = await withRecord();
  for (let i = 0; i < 69; i++) await signer.addData(`${LABEL} ${i}`, OLD);
  // The vendor's tools can make an object without a label.
  device.flash.put({ ...device.flash.objects.at(-1), id: 0, label: Buffer.alloc(40) });
  const { commands } = await cost(async () => expect(await read(signer)).toEqual([OLD]));
  expect(commands).toEqual({ listObjects: 3, getObjectInfo: 1, getOpaque: 2 });
  await signer.removeData(LABEL, OLD);
  expect([await read(signer), stored().length]).toEqual([[], 70]);
});

test.each(['getObjectInfo', 'getOpaque'])(
  'an object that another process replaces just before %s is searched for again',
  async (command) => {
    const token = await withRecord();
    const { device } = token;
    const reader = await open(token);
    await token.signer.removeData(LABEL, OLD);
    await token.signer.addData(LABEL, OLD);
    const old = device.flash.objects.at(-1);
    device.onCommand = (name) => {
      if (name !== command) return;
      device.onCommand = () => {};
      device.flash.put({ ...old, id: 0, value: NEW });
      device.flash.delete(old);
    };
    expect(await read(reader)).toEqual([NEW]);
  },
);

test.each([
  ['may not store', { capabilities: without('put-opaque') }, LABEL, OLD, /CKR_FUNCTION_REJECTED/],
  ['is given too long a value', {}, LABEL, Buffer.alloc(4000), /would not store/],
  ['is given a label that the module would hang on', {}, 'x'.repeat(257), OLD, /40 bytes/],
])('a signer that %s refuses, and goes on signing', async (_, options, label, value, message) => {
  const signer = await open(await yubihsmToken(options), { generate: true });
  await expect(signer.addData(label, value)).rejects.toMatchObject(failure('config', message));
  expect(await read(signer)).toEqual([]);
  await expectSigns(signer);
});

test('a denied deletion is refused, and the signer goes on signing', async () => {
  const { signer } = await withRecord({ capabilities: without('delete-opaque') });
  await expect(signer.removeData(LABEL, OLD)).rejects.toMatchObject(
    failure('config', /CKR_FUNCTION_REJECTED/),
  );
  await expectSigns(signer);
});

test('a denied read is not taken for an empty token', async () => {
  const { signer } = await withRecord({ capabilities: without('get-opaque') });
  await expect(read(signer)).rejects.toMatchObject(failure('config', /capability get-opaque/));
});

test('a closed signer gives its session back, so a 17th can follow at once', async () => {
  const token = await yubihsmToken({ signMs: 0 });
  for (let i = 0; i < 17; i++) {
    await (await open(token, { generate: true })).close();
    expect(token.device.openSessions).toBe(0);
  }
});

test('a device whose 16 sessions are taken is an outage until they expire', async () => {
  const token = await yubihsmToken();
  const hello = Buffer.from('03000a00010000000000000000', 'hex');
  for (let i = 0; i < 16; i++) await token.device.receive(hello);
  await expect(open(token)).rejects.toMatchObject(failure('unavailable', /CKR_SESSION_COUNT/));
  token.device.idle(30_000);
  await expectSigns(await open(token, { generate: true }));
});
