// What a client can make the listener hold, with the real limits.

import { once } from 'node:events';
import { connect } from 'node:net';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, onTestFinished, test } from 'vitest';
import { routeHandler } from '../../src/server/handler.ts';
import { listen } from '../../src/server/listen.ts';
import { post } from '../support/command.js';
import { gate } from '../support/faults.js';

const MIB = 1024 * 1024;
const POLL = { timeout: 60_000 };
const head = (header, path = '/length') => `POST ${path} HTTP/1.1\r\nhost: x\r\n${header}\r\n\r\n`;
const whole = (length) => head(`content-length: ${length}`) + 'x'.repeat(length);
const CHUNKED = head('transfer-encoding: chunked');

setFlagsFromString('--expose-gc');
const collect = runInNewContext('gc');

function heldBytes() {
  collect();
  collect();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** Its one route answers with the body's length. `seen` has the socket of each request that reached the handler. */
async function server() {
  const { hold, pass } = gate();
  const run = (body) => pass().then(() => ({ body: `length ${body.length}\n` }));
  const handler = routeHandler((path) =>
    path === '/length' ? { name: 'length', method: 'POST', run } : undefined,
  );
  const seen = [];
  const { url, close } = await listen(
    (request, response) => (seen.push(new WeakRef(request.socket)), handler(request, response)),
    {
      host: '127.0.0.1',
      port: 0,
    },
  );
  onTestFinished(close);

  async function open() {
    const socket = connect(new URL(url).port, '127.0.0.1').on('error', () => {});
    onTestFinished(() => socket.destroy());
    const client = {
      socket,
      heard: '',
      closed: new Promise((resolve) => socket.on('close', resolve)),
      send: (data) => new Promise((resolve) => socket.write(data, resolve)),
    };
    await once(
      socket.on('data', (data) => (client.heard += data)),
      'connect',
    );
    return client;
  }
  const serves = () =>
    post(`${url}/length`, 'abc').then(
      ({ body }) => body === 'length 3\n',
      () => false,
    );
  return { open, hold, seen, serves };
}

/** Sends `data` until the server hangs up, which it must do long before the deadline of a request could. */
async function flood(client, data) {
  let sent = 0;
  for (; !client.socket.destroyed && sent < 64 * MIB; sent += data.length) await client.send(data);
  expect(sent).toBeLessThan(64 * MIB);
}

test.each([
  ['a declared body', head(`content-length: ${2 ** 40}`), 'x'.repeat(65536)],
  ['a chunked body', CHUNKED, `10000\r\n${'x'.repeat(65536)}\r\n`],
  ['a body for no route', head(`content-length: ${2 ** 40}`, '/other'), 'x'.repeat(65536)],
  ['a header', 'POST /length HTTP/1.1\r\nx: ', 'x'.repeat(65536)],
])('%s without end is cut off, and not kept', async (_, start, piece) => {
  const { open, serves } = await server();
  const client = await open();
  const before = heldBytes();
  await client.send(start);
  await flood(client, piece);
  expect(heldBytes() - before).toBeLessThan(2 * MIB);
  expect(await serves()).toBe(true);
});

test('a body in chunks of one byte costs about its length', async () => {
  const { open, seen } = await server();
  const client = await open();
  const body = Buffer.from(CHUNKED + '1\r\nx\r\n'.repeat(128 * 1024));
  const before = heldBytes();
  await client.send(body);
  await expect.poll(() => seen[0]?.deref().bytesRead, POLL).toBe(body.length);
  expect(heldBytes() - before).toBeLessThan(4 * MIB);
  await client.send('0\r\n\r\n');
  await expect.poll(() => client.heard, POLL).toMatch(/length 131072\n$/);
});

test('silent and slow senders are cut off, while others are served', async () => {
  const { open, serves } = await server();
  const slow = await Promise.all(
    ['POST /length HTTP/1.1\r\nx: ', head('content-length: 9999'), `${whole(1)}POST /`].map(async (start) => {
      const client = await open();
      await client.send(start);
      const drip = setInterval(() => client.send('x'), 200);
      void client.closed.then(() => clearInterval(drip));
      return client;
    }),
  );
  slow.push(await open());
  expect(await serves()).toBe(true);
  await expect.poll(() => slow.map(({ socket }) => socket.destroyed), POLL).not.toContain(false);
});

test('connection 1,025 takes the place of the quietest one of the client that has the most', async () => {
  const { open, serves } = await server();
  const ask = (client, request = whole(1)) => (client.send(request), once(client.socket, 'data'));
  const before = heldBytes();
  const clients = [await open()];
  await ask(clients[0], head('x-forwarded-for: 192.0.2.1'));
  clients.push(await open(), await open());
  while (clients.length < 1024) {
    const batch = await Promise.all(Array.from({ length: Math.min(128, 1024 - clients.length) }, open));
    await Promise.all(batch.map((client) => ask(client)));
    clients.push(...batch);
  }
  await ask(clients[1]);
  expect((heldBytes() - before) / 1024, 'bytes a connection, at both ends').toBeLessThan(64 * 1024);
  expect(await serves()).toBe(true);
  const closed = () => clients.flatMap(({ socket }, index) => (socket.destroyed ? index : []));
  await expect.poll(closed, POLL).toEqual([2]);
});

test('16 pipelined requests are answered in order, again and again', async () => {
  const client = await (await server()).open();
  const lengths = Array.from({ length: 16 }, (_, i) => (i % 4 === 3 ? 100_000 + i : i));
  for (let round = 0; round < 3; round++) {
    client.heard = '';
    await client.send(lengths.map(whole).join(''));
    await expect.poll(() => client.heard.match(/(?<=^length )\d+/gm)?.map(Number), POLL).toEqual(lengths);
  }
});

test('pipelined requests that pile up behind a slow one never start, and end the connection', async () => {
  const { open, hold, seen, serves } = await server();
  const client = await open();
  const { reached, release } = hold();
  onTestFinished(release);
  await Promise.all([client.send(whole(1)), reached]);
  const before = heldBytes();
  await client.send(whole(1).repeat(20_000));
  await expect.poll(() => client.socket.destroyed || seen.length > 1, POLL).toBe(true);
  expect(seen.length).toBe(1);
  // The first is still waiting, and must not keep the connection and its pile in memory.
  await expect.poll(() => (heldBytes(), seen[0].deref() === undefined), POLL).toBe(true);
  expect(heldBytes() - before).toBeLessThan(4 * MIB);
  expect(await serves()).toBe(true);
});
