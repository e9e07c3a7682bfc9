// Each device as its documentation or source describes it, imitated by the shim.
// Yubico's real module is run in test/devices/.

import { expect, test } from 'vitest';
import { shimToken } from '../../support/shim.js';
import {
  bytes,
  eventually,
  expectSigns,
  failure,
  hex,
  importKey,
  MESSAGE,
  open,
  toolKey,
  ulong,
} from './helpers.js';

const NAME = bytes('130c656477617264733235353139');
const OID = bytes('06032b6570');
const imported = (habits) => (token) => token.set(habits(importKey(token)));

/** `make` puts a key there, for a device on which we generate none. `fault` is its code for an outage. */
const DEVICES = {
  'YubiHSM 2': {
    habits: { generateOnlyTag: 0x13, curve: NAME, maxMessage: 2000, delayMs: 120, yubihsm: true },
    fault: [0xb0, 'CKR_SESSION_CLOSED'],
  },
  'YubiHSM 2 with a full audit log': { fault: [0x31, 'CKR_DEVICE_MEMORY'] },
  'YubiHSM 2 with an older module': { fault: [0x6, 'CKR_FUNCTION_FAILED'] },
  NetHSM: { habits: { generateOnlyTag: 0x06, curve: OID }, fault: [0x101, 'CKR_USER_NOT_LOGGED_IN'] },
  'NetHSM that has lost sight of the key': { fault: [0x60, 'CKR_KEY_HANDLE_INVALID'] },
  'YubiKey PIV': {
    habits: { curve: NAME },
    make: (token) => toolKey(token, {}, '--always-auth'),
    fault: [0x32, 'CKR_DEVICE_REMOVED'],
  },
  Kryoptic: { make: imported((point) => ({ point })) },
  'Luna 7': { habits: { curve: bytes('130745643235353139'), mechanism: 0x80000c03 } },
  CloudHSM: {
    habits: { mechanism: 0x80001057, keyType: ulong(3), curve: OID },
    make: imported((key) => ({ point: bytes(`302a300506032b6570032100${hex(key)}`) })),
  },
  Utimaco: { habits: { mechanism: 0x1041 } },
};

test.each(Object.entries(DEVICES))('%s', async (_, { habits = {}, make, fault }) => {
  const token = shimToken(habits);
  make?.(token);
  const signer = await open(token, { generate: !make, mechanism: habits.mechanism });
  await expectSigns(signer);
  if (!fault) return;

  const [signError, name] = fault;
  token.set({ signError });
  await expect(signer.sign(MESSAGE)).rejects.toMatchObject(failure('unavailable', name));
  token.set({ signError: false });
  await eventually(() => expectSigns(signer));
});

test('a remote module that starts with no slots while its server is down is an outage', async () => {
  await expect(open(shimToken({ noSlots: true }))).rejects.toMatchObject(
    failure('unavailable', /shows none/),
  );
});
