import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:http2';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer } from 'node:tls';
import { expect, onTestFinished, test, vi } from 'vitest';
import { serveBastion, tryBastion } from '../../src/server/bastion.ts';
import { routeHandler } from '../../src/server/handler.ts';
import { expectRefusal } from '../cli/helpers.js';
import { loopbackCertificate } from '../../harness/peers.js';
import { tempWitness } from '../support/command.js';
import { relay } from '../support/relay.js';
import { tempDir } from '../support/temp.js';

vi.mock('node:timers/promises', async (original) => ({ setTimeout: vi.fn((await original()).setTimeout) }));

const until = (read) => expect.poll(read, { timeout: 30_000, interval: 10 });

/** A small bastion. `sessions` are the backends that have connected. */
async function bastion(options) {
  const { certFile, keyFile } = loopbackCertificate(tempDir());
  const [cert, key] = [certFile, keyFile].map((file) => readFileSync(file));
  const sessions = [];
  const tls = { cert, key, ALPNProtocols: ['bastion/0'], requestCert: true, rejectUnauthorized: false };
  const server = createServer({ ...tls, ...options }, (socket) => {
    const certificate = socket.getPeerX509Certificate();
    const session = connect('http://backend', { createConnection: () => socket }).on('error', () => {});
    sessions.push(Object.assign(session, { certificate }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const session of sessions) session.destroy();
  });
  return { address: { host: '127.0.0.1', port: server.address().port }, ca: cert, sessions };
}

/** Serves a route that tells the length of its body. `changes` has `connected` or a reason for each change. */
function backend({ address, ca }, { hold, ...options } = {}) {
  const { privateKey: key, publicKey } = generateKeyPairSync('ed25519');
  const [changes, bodies] = [[], []];
  async function run(body) {
    bodies.push(body);
    await hold;
    return { body: `${body.length} bytes` };
  }
  const handler = routeHandler(() => ({ name: 'length', method: 'POST', run }));
  const onChange = (trouble = 'connected') => changes.push(trouble);
  const { close } = serveBastion(handler, { address, ca, key, onChange, firstRetryMs: 10, ...options });
  onTestFinished(close);
  return { publicKey, changes, bodies, close };
}

async function connected(options) {
  const server = await bastion();
  const client = backend(server, options);
  await until(() => client.changes).toEqual(['connected']);
  return { ...server, ...client, session: server.sessions[0] };
}

const begin = (session) => session.request({ ':method': 'POST', ':path': '/' }).on('error', () => {});

async function ask(session, body) {
  const stream = begin(session).end(body);
  const [headers] = await once(stream, 'response');
  return `${headers[':status']} ${await text(stream)}`;
}

test('shows its key in a sound certificate, and serves requests side by side', async () => {
  const { session, publicKey } = await connected();
  expect(session.certificate.publicKey.equals(publicKey)).toBe(true);
  expect(session.certificate.verify(publicKey)).toBe(true);
  const lengths = [0, 1, 100_000, 131_072];
  expect(await Promise.all(lengths.map((length) => ask(session, Buffer.alloc(length))))).toEqual(
    lengths.map((length) => `200 ${length} bytes`),
  );
});

test.each([
  ['an untrusted certificate', {}, { ca: undefined }, /certificate is not trusted/],
  ['TLS 1.2', { maxVersion: 'TLSv1.2' }, {}, /does not speak TLS 1.3/],
  ['another protocol', { ALPNProtocols: ['h2'] }, {}, /is no bastion/],
  ['no protocol', { ALPNProtocols: undefined }, {}, /is no bastion/],
])('does not serve a server with %s', async (_, serverOptions, options, cause) => {
  const { changes } = backend(await bastion(serverOptions), options);
  await until(() => changes.length).toBeGreaterThan(1);
  for (const change of changes) expect(change).toMatch(cause);
});

test('a trial sees that our key is accepted, and hangs up', async () => {
  const { privateKey: key } = generateKeyPairSync('ed25519');
  const { address, ca, sessions } = await bastion();
  expect(await tryBastion({ address, ca, key })).toBeUndefined();
  await until(() => sessions[0].destroyed).toBe(true);
  expect(await tryBastion({ address, key })).toMatch(/certificate is not trusted/);
  const path = await relay(address.port);
  path.silent = true;
  expect(await tryBastion({ address: path.address, ca, key }, 50)).toMatch(/no connection within/);
});

test("checks the certificate's name", async () => {
  const { address, ca } = await bastion();
  const { changes } = backend({ address: { ...address, host: 'localhost' }, ca });
  await until(() => changes[0]).toMatch(/does not match certificate/);
});

test('keeps a quiet connection, finds a dead one by its pings, and dials again', async () => {
  const server = await bastion();
  const path = await relay(server.address.port);
  const { changes } = backend({ ...server, address: path.address }, { pingMs: 20, deadlineMs: 1500 });
  await until(() => changes).toEqual(['connected']);
  for (let count = 0; count < 3; count++) await once(server.sessions[0], 'ping');
  expect(changes).toEqual(['connected']);
  path.forget();
  await until(() => changes).toEqual(['connected', 'a ping had no answer within 1.5 s', 'connected']);
  expect(await ask(server.sessions[1], 'abc')).toBe('200 3 bytes');
});

test('gives up on a handshake that gets no answer', async () => {
  const server = await bastion();
  const path = await relay(server.address.port);
  path.silent = true;
  const { changes } = backend({ ...server, address: path.address }, { deadlineMs: 50 });
  await until(() => changes[0]).toBe('there was no connection within 0.05 s');
});

test.each(['close', 'destroy'])("dials again after the bastion's %s", async (end) => {
  const { session, changes } = await connected();
  session[end]();
  await until(() => changes).toEqual(['connected', expect.any(String), 'connected']);
});

test('waits twice as long after each failure, up to a limit, and starts over after a lasting connection', async () => {
  const { address, ca, sessions } = await bastion();
  const clock = vi.spyOn(performance, 'now').mockReturnValue(0);
  onTestFinished(() => [clock, sleep].forEach((mock) => mock.mockReset()));
  sleep.mockClear().mockResolvedValue();
  const { changes } = backend({ address, ca }, { firstRetryMs: 1000, lastRetryMs: 8000 });
  for (const [i, longest] of [1000, 2000, 4000, 8000, 8000, 1000].entries()) {
    await until(() => changes).toHaveLength(2 * i + 1);
    if (i === 5) clock.mockReturnValue(9000);
    sessions[i].destroy();
    await until(() => sleep.mock.calls).toHaveLength(i + 1);
    expect(sleep.mock.calls[i][0]).toBeGreaterThanOrEqual(0.75 * longest);
    expect(sleep.mock.calls[i][0]).toBeLessThanOrEqual(longest);
  }
});

test('drops a slow body unread, refuses a large one, and keeps the connection', async () => {
  const { session, bodies, changes } = await connected({ deadlineMs: 1500 });
  const slow = begin(session).resume();
  slow.write('the start');
  const dropped = new Promise((resolve) => slow.on('close', resolve));
  expect(await ask(session, Buffer.alloc(131_073))).toMatch(/^413 /);
  const endless = begin(session).resume();
  endless.write(Buffer.alloc(8 * 1024 * 1024));
  await Promise.all([dropped, new Promise((resolve) => endless.on('close', resolve))]);
  expect(bodies).toEqual([]);
  expect(await ask(session, 'abc')).toBe('200 3 bytes');
  expect(changes).toEqual(['connected']);
});

test('a stop answers the request under way, and does not dial again', async () => {
  let release;
  const { session, sessions, bodies, changes, close } = await connected({
    hold: new Promise((resolve) => (release = resolve)),
  });
  const reply = ask(session, 'abc');
  await until(() => bodies).toHaveLength(1);
  const closed = close();
  await once(session, 'goaway');
  release();
  expect(await reply).toBe('200 3 bytes');
  await closed;
  expect([sessions.length, changes]).toEqual([1, ['connected']]);
});

test('a stop waits neither for a dead connection nor for the next try', async () => {
  const server = await bastion();
  const path = await relay(server.address.port);
  const dead = backend({ ...server, address: path.address }, { deadlineMs: 1500 });
  const waiting = backend(server, { ca: undefined, firstRetryMs: 3_600_000 });
  await until(() => [...dead.changes, ...waiting.changes]).toHaveLength(2);
  path.forget();
  await Promise.all([dead.close(), waiting.close()]);
  expect([dead.changes, waiting.changes.length]).toEqual([['connected'], 1]);
});

test('the key for bastions comes from init, and is never one that cosigns', async () => {
  const { address } = await bastion();
  const witness = await tempWitness({ args: ['--algorithm', 'ed25519'] });
  const addresses = [`127.0.0.1:${address.port}`];
  witness.configure({ bastion: { addresses, key: 'bastion.pem' } });
  expectRefusal(await witness.run(['serve']), 2, /bastion\.key: there is no key.*cosigner init/);
  witness.configure({ bastion: { addresses, key: 'ed25519.pem' } });
  expectRefusal(await witness.run(['serve']), 2, /bastion\.key: this key cosigns/);
});
