import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { memorySigner } from '../../signers/memory.ts';
import { routeHandler } from '../../src/server/handler.ts';
import { listen } from '../../src/server/listen.ts';
import { logOutcome } from '../../src/server/request-log.ts';
import { publicRoutes } from '../../src/server/routes.ts';
import { inMemory } from '../../src/store/memory.ts';
import { memoryLog } from '../../src/testing.ts';
import { post } from '../support/command.js';
import { fakeClock, leaves, testEngine } from '../support/engine.js';

const LIMIT = 128 * 1024;
const HASH = `${Buffer.alloc(32).toString('base64')}\n`;
const body = (old, log, hashes = 0) => `old ${old}\n${HASH.repeat(hashes)}\n${log.checkpoint()}`;
const newLog = (size = 3) => memoryLog('log.example/a', 'seed').append(...leaves(size));

async function served(router, pathPrefix) {
  const entries = [];
  const logger = pino(
    { level: 'debug', formatters: { level: (level) => ({ level }) } },
    { write: (line) => entries.push(JSON.parse(line)) },
  );
  const handler = routeHandler(router, { pathPrefix, onOutcome: (outcome) => logOutcome(logger, outcome) });
  const { url, close } = await listen(handler, { host: '127.0.0.1', port: 0 });
  onTestFinished(close);
  return { url, close, entries, add: (content) => post(`${url}/add-checkpoint`, content) };
}

const witness = async ({ pathPrefix, ...parts } = {}) =>
  served(publicRoutes(await testEngine({ logs: [newLog()], ...parts })), pathPrefix);

test('each refusal comes before the later ones that also apply, and names its cause in one line', async () => {
  const log = newLog();
  const disabled = memoryLog('disabled.example');
  const clock = fakeClock();
  const logs = [
    { keys: [log.vkey], qpd: 1 },
    { keys: [disabled.vkey], disabled: true },
  ];
  const { add } = await witness({ logs, clock });
  expect((await add(log.request())).status).toBe(200);
  // With the budget spent and the clock wrong, whatever passes its own check meets a later one.
  clock.advance(-3_600_000);
  const stranger = memoryLog('stranger.example');
  for (const [status, content, cause] of [
    [413, 'x'.repeat(LIMIT + 1), /request/],
    [400, body('x', stranger), /old/],
    [404, body(9, stranger, 1), /not known/],
    [404, body(9, disabled, 1), /disabled/],
    [403, body(9, memoryLog(log.origin), 1), /signature/],
    [403, body(9, log, 1).replace('\n3\n', '\n4\n'), /signature/],
    [400, body(9, log, 1), /above/],
    [409, body(1, newLog(5), 1), /^3\n$/],
    [422, body(3, newLog(5), 1), /does not verify/],
    [422, body(3, log, 1), /must be empty/],
    [422, body(3, newLog(2).append('other')), /fork/],
    [429, newLog(5).request(3n), /budget/],
    [503, log.request(3n), /clock/],
  ]) {
    const reply = await add(content);
    expect(reply.status, reply.body).toBe(status);
    expect(reply.body).toMatch(cause);
    expect(reply.body).toMatch(/^.+\n$/);
    expect(reply.headers.get('content-type')).toBe(
      status === 409 ? 'text/x.tlog.size' : 'text/plain; charset=utf-8',
    );
    expect(reply.headers.get('retry-after')).toBe({ 429: '86400', 503: '5' }[status] ?? null);
  }
});

test('a log with a wrong idea of the stored size recovers from the 409', async () => {
  const { add } = await witness();
  expect(await add(newLog().request(1n))).toMatchObject({ status: 409, body: '0\n' });
  await add(newLog().request());
  const conflict = await add(newLog(7).request(1n));
  expect(conflict).toMatchObject({ status: 409, body: '3\n' });
  expect((await add(newLog(7).request(BigInt(conflict.body)))).status).toBe(200);
});

test.each([
  ['an empty body', '', 400],
  ['a signed old size', body('+1', newLog()), 400],
  ['a leading zero', body('01', newLog()), 400],
  ['an old size of 2^63', body(2n ** 63n, newLog()), 400],
  ['an old size above the size of a new log', body(4, newLog()), 400],
  ['CRLF', newLog().request().replaceAll('\n', '\r\n'), 400],
  ['bytes that are not UTF-8', Buffer.from([0xff, 0x0a]), 400],
  ['64 proof lines', body(0, newLog(), 64), 400],
  ['63 proof lines on first contact', body(0, newLog(), 63), 422],
])('%s is refused', async (_, content, status) => {
  expect((await (await witness()).add(content)).status).toBe(status);
});

test('a request that is cut short anywhere is a 400', async () => {
  const { add } = await witness();
  const whole = Buffer.from(newLog().request());
  for (let end = 0; end < whole.length; end++) expect((await add(whole.subarray(0, end))).status).toBe(400);
});

test('takes 16 lines of ML-DSA size, and draws the limit at 128 KiB, declared or chunked', async () => {
  const { url, add } = await witness();
  const line = (_, i) => `— other${i}.example ${Buffer.alloc(2432, i).toString('base64')}\n`;
  expect((await add(newLog().request() + Array.from({ length: 16 }, line).join(''))).status).toBe(200);
  for (const [length, status] of [
    [LIMIT, 400],
    [LIMIT + 1, 413],
    [8 * LIMIT, 413],
  ]) {
    expect((await add('x'.repeat(length))).status).toBe(status);
    const chunked = { method: 'POST', body: new Blob(['x'.repeat(length)]).stream(), duplex: 'half' };
    expect((await fetch(`${url}/add-checkpoint`, chunked)).status).toBe(status);
  }
});

test.each(['signer', 'store'])('a failing %s gives 503, and only the log says why', async (part) => {
  const [signer, store] = [memorySigner('ed25519', 'w'), inMemory()];
  let broken;
  const unless =
    (name, action) =>
    (...args) =>
      broken === name ? Promise.reject(new Error('private detail')) : action(...args);
  const { add, entries } = await witness({
    keys: [{ ...signer, sign: unless('signer', (message) => signer.sign(message)) }],
    store: { ...store, write: unless('store', store.write) },
  });
  broken = part;
  const reply = await add(newLog().request());
  expect([reply.status, reply.headers.get('retry-after')]).toEqual([503, '5']);
  expect(reply.body).not.toMatch(/private detail|—/);
  expect(entries).toMatchObject([{ level: 'error', reason: expect.stringContaining('private detail') }]);
  broken = undefined;
  expect((await add(newLog().request())).status).toBe(200);
});

test('a bug gives a bare 500', async () => {
  const run = () => Promise.reject(new TypeError('private detail'));
  const { add, entries } = await served(() => ({ name: 'broken', method: 'POST', run }));
  expect(await add('')).toMatchObject({ status: 500, body: 'internal error\n' });
  expect(entries).toMatchObject([{ level: 'error', err: { message: 'private detail' } }]);
});

test("logs a 409 and a stranger's request only at debug, and a fork as a warning", async () => {
  const { add, entries } = await witness();
  const log = newLog();
  const requests = [
    log.request(),
    log.request(),
    memoryLog('x').request(),
    newLog(2).append('x').request(3n),
  ];
  for (const content of requests) await add(content);
  expect(entries.map(({ level, status, origin }) => [level, status, origin])).toEqual([
    ['info', 200, log.origin],
    ['debug', 409, log.origin],
    ['debug', 404, undefined],
    ['warn', 422, log.origin],
  ]);
  expect(entries[1].reason).toMatch(/3, not 0/);
});

test.each([
  [undefined, '/add-checkpoint', ['/', '//add-checkpoint', '/add-checkpoint/', '/w/add-checkpoint']],
  ['/', '/add-checkpoint?a=b', ['//add-checkpoint']],
  ['/w', '/w/add-checkpoint', ['/add-checkpoint', '/x/add-checkpoint', '/wx/add-checkpoint', '/w']],
  ['/a/b/', '/a/b/add-checkpoint', ['/a/add-checkpoint', '/a/b//add-checkpoint']],
])('with the prefix %s, only %s is the route', async (pathPrefix, path, others) => {
  const { url } = await witness({ pathPrefix });
  for (const other of others) expect((await post(url + other, newLog().request())).status, other).toBe(404);
  expect((await post(url + path, newLog().request())).status).toBe(200);
});

test('answers a CORS preflight, and other methods with 405', async () => {
  const { url } = await witness();
  const preflight = await fetch(`${url}/add-checkpoint`, { method: 'OPTIONS' });
  expect(preflight.status).toBe(204);
  expect(Object.fromEntries(preflight.headers)).toMatchObject({
    'access-control-allow-origin': '*',
    'access-control-allow-methods': 'POST, OPTIONS',
    'access-control-allow-headers': 'Content-Type',
  });
  for (const method of ['GET', 'HEAD', 'PUT']) {
    const { status, headers } = await fetch(`${url}/add-checkpoint`, { method });
    expect([status, headers.get('allow')]).toEqual([405, 'POST, OPTIONS']);
  }
});

test('one connection serves a signature and refusals, and is closed by a stop', async () => {
  const { url, close } = await witness();
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  const sockets = new Set();
  const statuses = [];
  for (const content of [newLog().request(), newLog().request(), 'junk', newLog(4).request(3n)]) {
    const outgoing = request(`${url}/add-checkpoint`, { method: 'POST', agent }).end(content);
    const [response] = await once(outgoing, 'response');
    sockets.add(response.socket);
    statuses.push(response.statusCode);
    await text(response);
  }
  expect(statuses).toEqual([200, 409, 400, 200]);
  expect(sockets.size).toBe(1);
  await Promise.all([once([...sockets][0], 'close'), close()]);
  await expect(fetch(url)).rejects.toThrow();
});

test.each([
  ['/w', 'http://127.0.0.1/w/a?b=c', '/a b=c'],
  ['/w', 'HTTPS://[::1]:8443/w/a', '/a '],
  ['', 'http://127.0.0.1', '/ '],
  ['', 'http://127.0.0.1?b=/c', '/ b=/c'],
  ['', 'http://127.0.0.1/a/../b', '/a/../b '],
  ['', '//127.0.0.1/a', '//127.0.0.1/a '],
  ['/w', 'http://127.0.0.1/a', 'there is nothing at this path\n'],
])('below the prefix "%s", the request target %s is routed by its path', async (prefix, target, expected) => {
  const echo = (path) => ({
    name: 'echo',
    method: 'GET',
    run: async (_, query) => ({ body: `${path} ${query}` }),
  });
  const { url } = await served(echo, prefix);
  const [response] = await once(request(url, { path: target, agent: false }).end(), 'response');
  expect(await text(response)).toBe(expected);
});
