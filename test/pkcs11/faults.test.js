import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { shimToken } from '../support/shim.js';
import {
  eventually,
  expectSigns,
  failure,
  importKey,
  isRunning,
  MESSAGE,
  open,
  pkcs11Tool,
} from './helpers.js';

const signMany = (signer, count) => Array.from({ length: count }, () => signer.sign(MESSAGE));

function fakeTimeouts() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
}

describe('a faulty token', () => {
  test.each([
    ['crash', /process died/],
    ['wrongSignature', /does not verify/],
    ['removed', /CKR_DEVICE_REMOVED/],
  ])('%s: fails the queue, fails fast, then recovers in a fresh child', async (fault, message) => {
    const token = shimToken();
    const signer = await open(token, { generate: true });
    token.set({ [fault]: true });
    for (const { reason } of await Promise.allSettled(signMany(signer, 5))) {
      expect(reason).toMatchObject(failure('unavailable', message));
    }
    token.set({ [fault]: false });
    await expect(signer.sign(MESSAGE)).rejects.toThrow(message);
    await eventually(() => expectSigns(signer));
    expect(isRunning(token.calls('initialize')[0])).toBe(false);
  });

  test('a hang fails the whole queue in one deadline, and the child is killed', async () => {
    const token = shimToken();
    const signer = await open(token, { generate: true });
    token.set({ hang: true });
    fakeTimeouts();
    const results = Promise.allSettled(signMany(signer, 50));
    await eventually(() => expect(token.calls('hang')).toHaveLength(1));
    vi.advanceTimersByTime(30_000);
    vi.useRealTimers();
    for (const { reason } of await results) {
      expect(reason).toMatchObject(failure('unavailable', /did not answer within 30 s/));
    }
    token.set({ hang: false });
    await eventually(() => expectSigns(signer));
    expect(isRunning(token.calls('hang')[0])).toBe(false);
  });

  test('a hang while opening is an outage', async () => {
    const token = shimToken({ hangAtStart: true });
    await expect(open(token, { timeoutMs: 200 })).rejects.toMatchObject(
      failure('unavailable', /did not answer/),
    );
  });

  test('a slow queue may take many deadlines', async () => {
    const token = shimToken({ delayMs: 20 });
    const signer = await open(token, { generate: true });
    fakeTimeouts();
    for (const signature of signMany(signer, 10)) {
      vi.advanceTimersByTime(20_000);
      expect(await signature).toHaveLength(64);
    }
  });

  test('a message too long for the token fails alone', async () => {
    const token = shimToken({ maxMessage: 2000 });
    const signer = await open(token, { generate: true });
    const refused = expect(signer.sign(Buffer.alloc(2001))).rejects.toThrow(/would not sign 2001 bytes/);
    await Promise.all([refused, expectSigns(signer)]);
    expect(token.calls('initialize')).toHaveLength(1);
  });

  test('recovery neither makes a lost key anew nor takes another', async () => {
    const token = shimToken();
    const signer = await open(token, { generate: true });
    pkcs11Tool(token, '--delete-object', '--type', 'privkey', '--label', 'cosigner');
    await eventually(() => expect(signer.sign(MESSAGE)).rejects.toThrow(/no private key at all/));
    importKey(token);
    await eventually(() =>
      expect(signer.sign(MESSAGE)).rejects.toMatchObject(failure('unavailable', /not the pinned/)),
    );
  });
});

describe('the child', () => {
  /** Runs `then` in a parent of its own, with an open signer. */
  function parent(token, then) {
    const module = new URL('../../dist/signers/pkcs11/signer.js', import.meta.url);
    const options = {
      uri: token.uri(),
      algorithm: 'ed25519',
      baseDir: '/',
      generate: true,
      timeoutMs: 100_000,
    };
    const script = `
      const { openPkcs11Signer } = await import(${JSON.stringify(module)});
      const signer = await openPkcs11Signer(${JSON.stringify(options)});
      ${then}`;
    const child = spawn(process.execPath, ['--input-type=module', '-e', script], {
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    onTestFinished(() => child.kill('SIGKILL'));
    return child;
  }

  test('lets an idle parent exit, writes nothing to its output, and finalizes', async () => {
    const token = shimToken({ print: true });
    const running = parent(token, 'console.log(String((await signer.sign(Buffer.of(1))).length));');
    expect(await Promise.all([text(running.stdout), once(running, 'exit')])).toEqual(['64\n', [0, null]]);
    await eventually(() => expect(token.calls('finalize')).toHaveLength(1));
  });

  test('does not outlive a killed parent, even while it hangs in the module', async () => {
    const token = shimToken();
    const running = parent(
      token,
      `console.log(); process.stdin.on('data', () => signer.sign(Buffer.of(1)));`,
    );
    await once(running.stdout, 'data');
    token.set({ hang: true });
    running.stdin.write('\n');
    await eventually(() => expect(token.calls('hang')).toHaveLength(1));
    running.kill('SIGKILL');
    await eventually(() => expect(isRunning(token.calls('hang')[0])).toBe(false));
  });

  test('ignores the signals that stop its parent, and is gone after close', async () => {
    const token = shimToken();
    const signer = await open(token, { generate: true });
    const [pid] = token.calls('initialize');
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.kill(pid, signal);
    await expectSigns(signer);
    await signer.close();
    expect([isRunning(pid), token.calls('finalize')]).toEqual([false, [pid]]);
  });
});
