import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { shimToken } from '../../support/shim.js';
import {
  eventually,
  expectSigns,
  failure,
  fakeTimeouts,
  importKey,
  isRunning,
  MESSAGE,
  open,
  pkcs11Tool,
  until,
} from './helpers.js';

const signMany = (signer, count) => Array.from({ length: count }, () => signer.sign(MESSAGE));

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

  test('no wrong signature gets out of a long queue, whose signatures are checked on other threads', async () => {
    const token = shimToken();
    const signer = await open(token, { generate: true });
    token.set({ wrongSignature: true });
    const results = await Promise.allSettled(signMany(signer, 500));
    expect(results.filter(({ status }) => status === 'fulfilled')).toEqual([]);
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

  test('the back-off doubles up to 30 s, and starts over after a signature', async () => {
    const token = shimToken();
    const signer = await open(token, { generate: true, timeoutMs: 100_000 });
    fakeTimeouts();
    const waits = [];
    async function nextTry() {
      await until(() => token.calls('finalize').length > waits.length && vi.getTimerCount() === 1);
      const before = performance.now();
      vi.advanceTimersToNextTimer();
      waits.push(Math.round(performance.now() - before));
    }
    token.set({ removed: true });
    await expect(signer.sign(MESSAGE)).rejects.toThrow(/REMOVED/);
    while (waits.length < 8) await nextTry();
    token.set({ removed: false });
    await until(() => signer.sign(MESSAGE).catch(() => false));
    token.set({ removed: true });
    await expect(signer.sign(MESSAGE)).rejects.toThrow(/REMOVED/);
    await nextTry();
    expect(waits).toEqual([250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 250]);
    vi.useRealTimers();
  });

  test('a slow queue may take many deadlines', async () => {
    const token = shimToken({ delayMs: 20 });
    const signer = await open(token, { generate: true });
    fakeTimeouts();
    // The steps are small, because a busy machine delivers several replies at once.
    for (const signature of signMany(signer, 70)) {
      vi.advanceTimersByTime(1000);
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
    const module = new URL('../../../dist/signers/pkcs11/signer.js', import.meta.url);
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

  test.each([
    ['starting', { hangAtStart: true }, ''],
    ['finalizing', { hangAtEnd: true }, 'process.exit();'],
  ])('does not outlive its parent while the module hangs in %s', async (_, switches, then) => {
    const token = shimToken(switches);
    const running = parent(token, then);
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
