import { expect, test } from 'vitest';
import { memoryLog } from '../../../src/testing.ts';
import { verifyAll } from '../../cli/helpers.js';
import { tempWitness } from '../../support/command.js';
import { shimToken } from '../../support/shim.js';
import { eventually, isRunning, moveFolder, pkcs11Tool, until } from './helpers.js';

async function servedToken() {
  const token = shimToken();
  const log = memoryLog('log.example/a').append('first');
  const witness = await tempWitness({ logs: [log], args: ['--pkcs11', token.uri()] });
  const server = await witness.serve();
  expect((await server.add(log.request())).status).toBe(200);
  return { token, log, witness, server };
}

const switched = (name, value = true) => [name, (token, on) => token.set({ [name]: on && value })];
const FAULTS = [
  ['SoftHSM unplugged', moveFolder],
  ...['removed', 'hang', 'crash', 'expired', 'loggedOut', 'wrongSignature'].map((name) => switched(name)),
  switched('signError', 0x30),
];

test('each fault of the token gives 503, changes nothing, and heals without a restart', async () => {
  const { token, log, witness, server } = await servedToken();
  let size = 1n;
  for (const [name, fault] of FAULTS) {
    fault(token, true);
    const refused = await server.add(log.fork().append('never signed').request(size));
    expect(refused, name).toMatchObject({ status: 503, body: expect.stringMatching(/^[^—\n]+\n$/) });
    expect(refused.headers.get('retry-after'), name).toMatch(/^\d+$/);
    fault(token, false);

    // Had the refused tree been kept, this other one would get 409 or 422.
    const request = log.append(name).request(size++);
    let reply;
    await until(async () => (reply = await server.add(request)).status !== 503);
    expect(reply.status, name).toBe(200);
    verifyAll(log.checkpoint() + reply.body, witness.vkeys);
  }
  const { code, stderr } = await server.stop();
  expect([code, stderr.includes(token.pin)]).toEqual([0, false]);
  await eventually(() => expect(token.calls('initialize').filter(isRunning)).toEqual([]));
});

test('a PIN that was changed meanwhile is tried once, and the log says why nothing is signed', async () => {
  const { token, log, server } = await servedToken();
  const logins = token.calls('login').length;
  pkcs11Tool(token, '--change-pin', '--new-pin', 'another-pin');
  token.set({ expired: true });
  const request = log.append('second').request(1n);
  await eventually(async () => {
    expect((await server.add(request)).status).toBe(503);
    expect(server.output.stderr).toMatch(/rejected the PIN/);
  });
  await server.stop();
  expect(token.calls('login')).toHaveLength(logins + 1);
});

test('a server killed while the module hangs leaves no child, and has kept nothing', async () => {
  const { token, log, witness, server } = await servedToken();
  token.set({ hang: true });
  const unanswered = expect(server.add(log.fork().append('never signed').request(1n))).rejects.toThrow();
  await until(() => token.calls('hang').length > 0);
  await Promise.all([server.stop('SIGKILL'), unanswered]);
  await eventually(() => expect(token.calls('initialize').filter(isRunning)).toEqual([]));
  token.set({ hang: false });
  expect((await (await witness.serve()).add(log.append('second').request(1n))).status).toBe(200);
});
