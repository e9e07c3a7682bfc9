import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { MAIN, tempWitness } from '../support/command.js';
import { leaves } from '../support/engine.js';
import { tempToken } from '../support/softhsm.js';
import { describeVectors, readVector, vectors } from '../support/vectors.js';
import { beginRequest, expectRefusal, verifyAll } from './helpers.js';

const newLog = () => memoryLog('log.example/a').append(...leaves(3));
const withoutPin = (token) => token.uri().replace(/&pin-source=.*/, '');

function expectNoPin({ pin }, { dir }, ...outputs) {
  const files = readdirSync(dir).map((name) => readFileSync(join(dir, name), 'latin1'));
  for (const text of [...files, ...outputs]) expect(text.includes(pin)).toBe(false);
}

test('cosigns on a token, stops cleanly, and refuses a fork and a rollback after a restart', async () => {
  const token = tempToken();
  const log = newLog();
  const witness = await tempWitness({
    logs: [log],
    args: ['--pkcs11', token.uri()],
    config: { logLevel: 'debug' },
  });
  expect(witness.settings().keys.map(({ backend }) => backend)).toEqual(['pkcs11', 'file']);
  expect(witness.vkeys).toHaveLength(2);
  const first = await witness.serve();
  expect(first.listening.vkeys).toEqual(witness.vkeys);
  const signed = await first.add(log.request());
  expect(signed.body).toMatch(/^(— witness\.example\/w1 \S+\n){2}$/);
  verifyAll(log.checkpoint() + signed.body, witness.vkeys);
  await first.logged({ msg: 'signed', level: 'info', origin: log.origin, size: '3' });

  const [earlier, fork] = [log.fork(), log.fork().append('x', 'y')];
  const finish = await beginRequest(first.url);
  const stopped = first.stop();
  await first.logged({ msg: 'stopping', signal: 'SIGTERM' });
  const last = await finish(log.append('d', 'e').request(3n));
  expect(last.status).toBe(200);
  verifyAll(log.checkpoint() + last.body, witness.vkeys);
  expect(await stopped).toMatchObject({ code: 0, stdout: '' });
  expect(JSON.parse(first.output.stderr.trimEnd().split('\n').at(-1)).msg).toBe('stopped');

  const second = await witness.serve();
  expect(await second.add(earlier.request())).toMatchObject({ status: 409, body: '5\n' });
  expect((await second.add(`old 5\n\n${earlier.checkpoint()}`)).status).toBe(400);
  expect((await second.add(fork.request(3n))).status).toBe(409);
  expect((await second.add(fork.request(5n))).status).toBe(422);
  expect((await second.add(fork.append('z').request(5n))).status).toBe(422);
  expect((await second.add(log.append('f').request(5n))).status).toBe(200);
  await second.stop('SIGKILL');

  const third = await witness.serve();
  expect(await third.add(fork.request(5n))).toMatchObject({ status: 409, body: '6\n' });
  expectNoPin(token, witness, ...[first, second, third].map(({ output }) => output.stderr));
});

test('takes the PIN from the environment, and shows neither a right nor a wrong one', async () => {
  const token = tempToken();
  const log = newLog();
  const args = ['--pkcs11', `${withoutPin(token)}&pin-source=env:TOKEN_PIN`];
  const witness = await tempWitness({ logs: [log], args, env: { TOKEN_PIN: token.pin } });
  const server = await witness.serve();
  expect((await server.add(log.request())).status).toBe(200);
  const wrong = await witness.run(['serve'], { env: { TOKEN_PIN: `${token.pin}0` } });
  expectRefusal(wrong, 2, /config\.json: keys\[0\]: .*PIN/);
  expectRefusal(await witness.run(['serve'], { env: {} }), 2, /TOKEN_PIN/);
  expectNoPin(token, witness, wrong.stderr, (await server.stop()).stderr);
});

test('asks a terminal for the PIN without echo, and on Ctrl-C answers the request in flight', async () => {
  const token = tempToken();
  const log = newLog();
  const witness = await tempWitness({ logs: [log], args: ['--pkcs11', token.uri()] });
  const [onToken, inFile] = witness.settings().keys;
  witness.configure({ keys: [{ ...onToken, uri: withoutPin(token) }, inFile] });
  expectRefusal(await witness.run(['serve']), 2, /pin-source/);

  const terminal = spawn('script', ['-qec', 'exec "$NODE" "$MAIN" serve', '/dev/null'], {
    cwd: witness.dir,
    env: { ...process.env, SHELL: '/bin/sh', NODE: process.execPath, MAIN },
  });
  const closed = once(terminal, 'close');
  onTestFinished(() => void terminal.kill('SIGKILL'));
  let screen = '';
  terminal.stdout.setEncoding('utf8').on('data', (text) => (screen += text));
  const shown = (pattern) =>
    vi.waitFor(() => (expect(screen).toMatch(pattern), pattern.exec(screen)), { timeout: 60_000 });

  await shown(/PIN for .*: /);
  terminal.stdin.write(`${token.pin}\r`);
  const [, url] = await shown(/"url":"([^"]+)"/);
  const finish = await beginRequest(url);
  terminal.stdin.write('\x03');
  await shown(/"signal":"SIGINT"/);
  expect((await finish(log.request())).status).toBe(200);
  expect(await closed).toEqual([0, null]);
  expectNoPin(token, witness, screen);
});

test('serves below the configured prefix, and refuses to start on a taken port or without its state', async () => {
  const log = newLog();
  const witness = await tempWitness({ logs: [log], config: { pathPrefix: '/w1/' } });
  const server = await witness.serve();
  expect(server.url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/w1$/);
  expect((await server.add(log.request())).status).toBe(200);
  witness.configure({ listen: new URL(server.url).host });
  expectRefusal(await witness.run(['serve']), 2, /cannot listen on .*EADDRINUSE/);
  await server.stop();

  const state = join(witness.dir, 'state.db');
  rmSync(state);
  expectRefusal(await witness.run(['serve']), 3, /there is no state/);
  expect(readdirSync(witness.dir)).not.toContain('state.db');
  writeFileSync(state, '');
  expectRefusal(await witness.run(['serve']), 3, /is empty/);
});

describeVectors("other witnesses' request sequences", () => {
  test('each request gets its status and body from a witness on a token', async () => {
    const requests = vectors('add-checkpoint-request').toSorted((a, b) => a.file.localeCompare(b.file));
    const noteOf = (file) => /\n\n(.*)/s.exec(readVector(file).toString())[1];
    for (const folder of new Set(requests.map(({ file }) => dirname(file)))) {
      const sequence = requests.filter(({ file }) => dirname(file) === folder);
      const logs = [{ origin: noteOf(sequence[0].file).split('\n')[0], vkey: sequence[0].keys[0] }];
      const witness = await tempWitness({ logs, args: ['--pkcs11', tempToken().uri()] });
      const server = await witness.serve();
      for (const { file, expect_status: status, expect_body: body } of sequence) {
        const reply = await server.add(readVector(file));
        expect(reply, file).toMatchObject({ status, ...(body && { body }) });
        if (status === 200) verifyAll(noteOf(file) + reply.body, witness.vkeys);
      }
      await server.stop();
    }
  });
});
