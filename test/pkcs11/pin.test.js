import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { readPin } from '../../signers/pkcs11/pin.ts';
import { shimToken } from '../support/shim.js';
import { tempToken } from '../support/softhsm.js';
import { tempDir } from '../support/temp.js';
import { eventually, expectSigns, failure, MESSAGE, open, toolKey } from './helpers.js';

const CKR_PIN_INCORRECT = 0xa0;
const CKR_DEVICE_ERROR = 0x30;
const withoutSource = (token) => token.uri().replace(/&pin-source=.*/, '');

afterEach(() => {
  vi.unstubAllEnvs();
  vi.useRealTimers();
});

test('the URI comes before COSIGNER_PIN_FILE, and that before COSIGNER_PIN', async () => {
  const dir = tempDir();
  for (const name of ['uri', 'file']) writeFileSync(join(dir, name), `from ${name}`);
  vi.stubEnv('COSIGNER_PIN', 'from variable');
  expect(await readPin(undefined, dir)).toBe('from variable');
  vi.stubEnv('COSIGNER_PIN_FILE', join(dir, 'file'));
  expect(await readPin(undefined, dir)).toBe('from file');
  expect(await readPin({ file: 'uri' }, dir)).toBe('from uri');
  await expect(readPin({ env: 'UNSET_PIN' }, dir)).rejects.toThrow('$UNSET_PIN holds no PIN');
  await expect(readPin({ file: 'absent' }, dir)).rejects.toThrow(/absent \(ENOENT\)/);
});

test('a PIN file may be saved by any editor, but holds one short line', async () => {
  const dir = tempDir();
  const read = (content) => {
    writeFileSync(join(dir, 'pin'), content);
    return readPin({ file: 'pin' }, dir);
  };
  for (const content of [' pïn \n', '\ufeff pïn \r\n', Buffer.from('\ufeff pïn \r\n', 'utf16le')]) {
    expect(await read(content)).toBe(' pïn ');
  }
  for (const content of ['', '\n', 'a\nb', 'a'.repeat(10_000)]) {
    await expect(read(content)).rejects.toMatchObject(failure('config', /the PIN file/));
  }
});

test("the PIN is in neither the child's environment nor its arguments", async () => {
  const token = shimToken();
  vi.stubEnv('MY_PIN', token.pin);
  vi.stubEnv('COSIGNER_PIN', token.pin);
  await open(token, { uri: `${withoutSource(token)}&pin-source=env:MY_PIN`, generate: true });
  const [pid] = token.calls('login');
  const visible = ['environ', 'cmdline'].map((file) => readFileSync(`/proc/${pid}/${file}`, 'utf8')).join();
  expect(visible.includes(token.env.SOFTHSM2_CONF)).toBe(true);
  expect(visible.includes(token.pin)).toBe(false);
});

test('the prompt is the last resort, and is not repeated for a fresh child', async () => {
  const token = shimToken();
  const uri = withoutSource(token);
  await expect(open(token, { uri })).rejects.toMatchObject(failure('config', /needs a PIN: add pin-source/));
  const prompt = vi.fn(async () => token.pin);
  const signer = await open(token, { uri, prompt, generate: true });
  await open(token, { prompt });
  token.set({ crash: true });
  await expect(signer.sign(MESSAGE)).rejects.toThrow(/died/);
  token.set({ crash: false });
  await eventually(() => expectSigns(signer));
  expect(prompt.mock.calls).toEqual([['PIN for token "witness": ']]);
});

test('a wrong PIN is a config error that does not show it', async () => {
  const token = tempToken();
  writeFileSync(token.pinFile, 'not-the-pin');
  const error = await open(token).catch((error) => error);
  expect(error).toMatchObject(failure('config', /rejected the PIN \(CKR_PIN_INCORRECT\)/));
  expect(error.stack).not.toContain('not-the-pin');
});

test.each([
  [0x20000, /one PIN try left/],
  [0x40000, /is locked/],
])('no PIN is tried when the token has the flag %i', async (tokenFlags, message) => {
  const token = shimToken({ tokenFlags });
  await expect(open(token, { generate: true })).rejects.toMatchObject(failure('config', message));
  expect(token.calls('login')).toEqual([]);
});

test.each([CKR_PIN_INCORRECT, 0x80000123])(
  'a PIN rejected with %i is offered neither for queued signatures nor by another child',
  async (loginError) => {
    const token = shimToken();
    toolKey(token, {}, '--always-auth');
    const signer = await open(token);
    const before = token.calls('login').length;
    token.set({ loginError });
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    const results = await Promise.allSettled([1, 2, 3].map(() => signer.sign(MESSAGE)));
    for (const { reason } of results) expect(reason).toMatchObject(failure('config', /rejected the PIN/));

    // A signer that still retried would always have a back-off or a deadline running.
    await eventually(() => expect(vi.getTimerCount()).toBe(0));
    vi.useRealTimers();
    await expect(signer.sign(MESSAGE)).rejects.toThrow(/rejected the PIN/);
    await signer.close();
    expect(token.calls('login')).toHaveLength(before + 1);
  },
);

test('recovery outlasts a device error at login, and stops at a rejected PIN', async () => {
  const token = shimToken();
  const signer = await open(token, { generate: true });
  const failsWith = (...expected) => expect(signer.sign(MESSAGE)).rejects.toMatchObject(failure(...expected));
  token.set({ crash: true, loginError: CKR_DEVICE_ERROR });
  await eventually(() => failsWith('unavailable', /CKR_DEVICE_ERROR/));
  token.set({ loginError: CKR_PIN_INCORRECT });
  await eventually(() => failsWith('config', /rejected the PIN/));
});
