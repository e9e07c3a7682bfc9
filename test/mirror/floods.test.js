// A flood waits for its turns, and the CA does not wait behind it. `npm run bench:flood` shows how long a CA waits.

import { EventEmitter, once } from 'node:events';
import { Agent, request } from 'node:http';
import { setImmediate as nextIteration } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { LIMITS, UploadBodies } from '../../src/mirror/upload-bodies.ts';
import { Turns } from '../../src/mirror/turns.ts';
import { RoundRobin } from '../../src/scheduler/round-robin.ts';
import { clientOf } from '../../src/server/client-address.ts';
import { PassThrough } from 'node:stream';
import { gate } from '../support/faults.js';
import { tempMirror } from '../support/mirror.js';
import { fileKey } from '../support/site.js';

const POLL = { timeout: 60_000 };
const log = uploadLog('log.example/ca', 300);

/** A mirror whose signer takes half a second by the clock, and is stuck in its first subtree until `release()`. */
async function slowMirror() {
  const m = await tempMirror([log], { config: { keys: [fileKey('key.pem', 'ml-dsa-44')] } });
  const reference = log.tree.checkpoint() + (await m.submit(log)).body;
  const [key] = m.mirror.engine.keys;
  const { hold, pass } = gate();
  const { release } = hold();
  const signed = [];
  const signSubtree = key.signSubtree.bind(key);
  key.signSubtree = async (origin, subtree) => {
    await pass();
    m.site.clock.advance(500);
    signed.push(subtree.start);
    return signSubtree(origin, subtree);
  };
  const joined = vi.spyOn(RoundRobin.prototype, 'join');
  const agent = new Agent();
  onTestFinished(() => (joined.mockRestore(), release(), agent.destroy()));

  /** Asks for the subtree of one entry, from this address. */
  function ask(start, address) {
    const headers = { 'x-forwarded-for': address };
    const outgoing = request(`${m.url}/sign-subtree`, { method: 'POST', headers, agent });
    outgoing.end(log.tree.subtreeRequest(start, start + 1n, reference));
    const status = once(outgoing, 'response').then(([response]) => response.resume().statusCode, String);
    return { outgoing, status };
  }
  /** All but the one that is being signed have then joined a queue. */
  const arrived = (count) => expect.poll(() => joined.mock.calls.length, POLL).toBe(count - 1);
  return { ask, arrived, release, signed, joined };
}

test.each([
  ['one address', () => '192.0.2.1', 12],
  ['ten addresses', (index) => `192.0.2.${index % 10}`, 22],
])('a flood of sign-subtree from %s gives nobody 429, and the CA waits one round', async (_, from, ahead) => {
  const { ask, arrived, release, signed } = await slowMirror();
  const flood = Array.from({ length: 60 }, (_, index) => ask(0n, from(index)));
  await arrived(60);
  const ca = ask(1n, '198.51.100.1');
  await arrived(61);
  release();
  expect(new Set(await Promise.all([ca, ...flood].map(({ status }) => status)))).toEqual(new Set([200]));
  // Four are at work at once, so a few that were let in after the CA may overtake it.
  expect(signed.indexOf(1n)).toBeLessThanOrEqual(ahead);
});

test('a request whose connection closes before its turn is forgotten', async () => {
  const { ask, arrived, release, signed, joined } = await slowMirror();
  const flood = Array.from({ length: 30 }, () => ask(0n, '192.0.2.1'));
  await arrived(30);
  for (const { outgoing } of flood) outgoing.destroy();
  const refusals = () => joined.mock.settledResults.filter(({ type }) => type === 'rejected').length;
  await expect.poll(refusals, POLL).toBe(26);
  release();
  expect(await ask(1n, '192.0.2.1').status).toBe(200);
  expect(signed).toEqual([0n, 0n, 0n, 0n, 1n]);
});

const from = (remoteAddress, headers = {}) => ({
  socket: Object.assign(new EventEmitter(), { remoteAddress }),
  headers,
});

test('tasks that wait for nothing still let the process read its sockets between turns', async () => {
  const turns = new Turns(2);
  let done = 0;
  const all = Array.from({ length: 8 }, () => turns.take(from('192.0.2.1'), () => done++));
  await nextIteration();
  expect(done).toBe(2);
  await Promise.all(all);
});

test("the chunks of a CA's upload take turns with those of a stranger's many uploads", async () => {
  const bodies = new UploadBodies(LIMITS);
  const finished = [];
  const send = (address) =>
    bodies.read(Object.assign(new PassThrough().end(log.upload()), from(address)), async (upload) => {
      await upload.header();
      finished.push(address);
    });
  await Promise.all([...Array.from({ length: 50 }, () => send('192.0.2.1')), send('198.51.100.1')]);
  expect(finished.indexOf('198.51.100.1')).toBeLessThan(3);
});

test.each([
  ['203.0.113.7', undefined, '203.0.113.7'],
  ['::ffff:203.0.113.7', undefined, '203.0.113.7'],
  ['2001:db8:7:1:2:3:4:5', undefined, '2001:db8:7'],
  ['2001:db8::5', undefined, '2001:db8:0'],
  ['2001:db8:0:9::5', undefined, '2001:db8:0'],
  ['127.0.0.1', '192.0.2.1', '192.0.2.1'],
  ['::ffff:10.1.2.3', '192.0.2.9, 192.0.2.1', '192.0.2.1'],
  ['::1', '2001:db8:7::1', '2001:db8:7'],
  ['127.0.0.1', 'unknown', '127.0.0.1'],
  ['203.0.113.7', '192.0.2.1', '203.0.113.7'],
  ['2001:db8:7::1', '192.0.2.1', '2001:db8:7'],
])('the peer %s that forwards for %s counts as the client %s', (peer, forwarded, client) => {
  expect(clientOf(from(peer, { 'x-forwarded-for': forwarded }))).toBe(client);
});
