import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { readPin } from '../../../signers/pkcs11/pin.ts';
import { shimToken } from '../../support/shim.js';
import { tempToken } from '../../support/softhsm.js';
import { tempDir } from '../../support/temp.js';
import {
  eventually,
  expectSigns,
  failure,
  fakeTimeouts,
  isRunning,
  MESSAGE,
  open,
  pkcs11Tool,
  toolKey,
  until,
} from './helpers.js';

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
  await expect(open(token, { uri })).rejects.toMatchObject(
    failure('config', /needs a PIN: set COSIGNER_PIN_FILE/),
  );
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

describe('a login without an answer', () => {
  const changePin = (token) => pkcs11Tool(token, '--change-pin', '--new-pin', 'another-pin');
  const failsWith = (signer, ...expected) =>
    eventually(() => expect(signer.sign(MESSAGE)).rejects.toMatchObject(failure(...expected)));

  /** Lets the deadline pass once the module hangs. */
  async function outlast(token) {
    await until(() => token.calls('hang').length === 1);
    vi.advanceTimersByTime(30_000);
  }

  test.each([
    ['hangs', { hangAtLogin: true }],
    ['hangs for the key', { hangAtKeyLogin: true }],
  ])('is a config error if it is the first and %s', async (_, switches) => {
    const token = shimToken(switches);
    toolKey(token, {}, '--always-auth');
    fakeTimeouts();
    const opening = open(token).catch((error) => error);
    await outlast(token);
    expect(await opening).toMatchObject(failure('config', /did not answer.*may have rejected the PIN/));
  });

  test.each([
    [{ crashAtLogin: true }, 'config', /died.*may have rejected/],
    [{ loginError: CKR_DEVICE_ERROR }, 'config', /CKR_DEVICE_ERROR.*may have rejected/],
    [{ loginError: 0xb1 }, 'unavailable', /CKR_SESSION_COUNT$/],
  ])('is, if it is the first and has %j, of the kind %s', async (switches, kind, message) => {
    await expect(open(shimToken(switches))).rejects.toMatchObject(failure(kind, message));
  });

  test('is not repeated with a PIN that the token had no need to check', async () => {
    const token = shimToken({ alreadyLoggedIn: true });
    const signer = await open(token, { generate: true });
    token.set({ crash: true, crashAtLogin: true });
    await failsWith(signer, 'config', /may have rejected/);
    expect(token.calls('login')).toHaveLength(2);
  });

  test('is not repeated if it hid the slow rejection of a changed PIN', async () => {
    const token = shimToken();
    const signer = await open(token, { generate: true });
    changePin(token);
    token.set({ crash: true, hangAtLogin: true });
    fakeTimeouts();
    await expect(signer.sign(MESSAGE)).rejects.toThrow(/died/);
    vi.advanceTimersByTime(250);
    await outlast(token);
    token.set({ hangAtLogin: false });
    await until(() => !isRunning(token.calls('hang')[0]));
    await failsWith(signer, 'config', /shows a failed try/);
    expect(token.calls('login')).toHaveLength(2);
  });

  test.each([
    ['crashes', { crashAtLogin: true }],
    ['gives a device error', { rejectWith: CKR_DEVICE_ERROR }],
  ])('is not repeated if the token %s on rejecting the PIN for a signature', async (_, switches) => {
    const token = shimToken();
    toolKey(token, {}, '--always-auth');
    const signer = await open(token);
    token.set({ ...switches, loginError: CKR_PIN_INCORRECT, tokenFlags: 0x10000 });
    await failsWith(signer, 'config', /shows a failed try/);
    expect(token.calls('login')).toHaveLength(3);
  });

  test('is repeated with an accepted PIN if the token shows no failed try', async () => {
    const token = shimToken();
    const signer = await open(token, { generate: true });
    token.set({ crash: true, crashAtLogin: true });
    await expect(signer.sign(MESSAGE)).rejects.toThrow(/died/);
    await eventually(() => expect(token.calls('login').length).toBeGreaterThan(2));
    token.set({ crash: false, crashAtLogin: false });
    await eventually(() => expectSigns(signer));
  });
});

describe('a PIN pad', () => {
  function withPad(switches) {
    const token = shimToken();
    token.set({ pinPad: Buffer.from(token.pin), ...switches });
    return token;
  }
  const openOnPad = (token, options) =>
    open(token, { uri: withoutSource(token), generate: true, ...options });

  test('gives the operator longer than other calls have, and asks again after an outage', async () => {
    const token = withPad({ typing: true });
    fakeTimeouts();
    const opening = openOnPad(token, { timeoutMs: 5000 });
    await until(() => token.calls('typing').length === 1);
    vi.advanceTimersByTime(119_000);
    token.set({ typing: false });
    const signer = await opening;
    token.set({ hang: true });
    const signing = signer.sign(MESSAGE).catch((error) => error);
    await until(() => token.calls('hang').length === 1);
    vi.advanceTimersByTime(5000);
    expect(await signing).toMatchObject(failure('unavailable', /within 5 s/));
    token.set({ hang: false });
    vi.advanceTimersByTime(250);
    await until(() => signer.sign(MESSAGE).catch(() => false));
    expect(token.calls('login')).toHaveLength(2);
  });

  test('is chosen by an empty answer, and is not used if a PIN is given', async () => {
    const token = withPad();
    const prompt = vi.fn(async () => '');
    await openOnPad(token, { prompt });
    expect(prompt.mock.calls).toEqual([[expect.stringContaining('PIN pad')]]);
    token.set({ pinPad: Buffer.from('wrong') });
    await expectSigns(await open(token));
    await expectSigns(await openOnPad(token, { prompt: async () => token.pin }));
  });

  test.each([
    [{ pinPad: Buffer.from('wrong') }, 'config', /rejected the PIN.*type it again/],
    [{ loginError: 0x50 }, 'unavailable', /no PIN was entered/],
  ])('tells a wrong PIN from none (%#)', async (switches, kind, message) => {
    const token = withPad(switches);
    await expect(openOnPad(token)).rejects.toMatchObject(failure(kind, message));
    expect(token.calls('login')).toHaveLength(1);
  });

  test('cannot serve a key that wants the PIN for every signature', async () => {
    const token = withPad();
    toolKey(token, {}, '--always-auth');
    await expect(openOnPad(token)).rejects.toMatchObject(failure('config', /every signature/));
  });
});
