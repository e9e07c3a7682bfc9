// A slow signer under replays. Time is fake, and moves only when everything else has come to rest.

import { generateKeyPairSync, sign } from 'node:crypto';
import { setImmediate as turn } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { SignerQueue } from '../../src/scheduler/signer-queue.ts';
import { memoryLog, memorySigner } from '../../src/testing.ts';
import { Verifier } from '../../src/trust/verifier.ts';
import { entry, NAME, NOW, refusal, tree, witness } from '../engine/helpers.js';
import { fakeClock, leaves, outcome, testEngine } from '../support/engine.js';

const SIGN_MS = 120;

const verifying = vi.spyOn(Verifier.prototype, 'verifyOffThread');

/** Other threads must have come to rest too. */
async function rest() {
  await turn();
  await Promise.all(verifying.mock.results.map(({ value }) => value));
  verifying.mockClear();
  await turn();
}

function ed25519Signer() {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const raw = publicKey.export({ format: 'der', type: 'spki' }).subarray(-32);
  return { publicKey: raw, sign: (message) => sign(null, message, privateKey) };
}

/** One device that makes a signature every 120 ms, first come first served. */
async function slowWitness(logs, algorithm) {
  const clock = fakeClock();
  // Both sign at once, so that no real time can pass for fake time.
  const real = algorithm === 'ed25519' ? ed25519Signer() : memorySigner(algorithm, NAME);
  const made = new Map();
  const device = { queue: [], signatures: 0, slow: false };
  async function slowly(message) {
    if (device.slow) await new Promise((resolve) => device.queue.push(resolve));
    const key = Buffer.from(message).toString('hex');
    if (!made.has(key)) made.set(key, await real.sign(message));
    return made.get(key);
  }
  const signer = { algorithm, publicKey: real.publicKey, sign: slowly, close: async () => {} };
  const engine = await testEngine({ keys: [signer], logs, clock });
  const notes = [];
  for (const log of logs) notes.push((await engine.addCheckpoint(log.request())).note);
  clock.advance(3_600_000);
  device.slow = true;

  const floods = [];
  /** Each of the floods asks again as soon as it has an answer, once between any two signatures. */
  async function step() {
    for (const flood of floods.filter(({ waiting }) => !waiting)) {
      flood.waiting = true;
      void outcome(flood.ask()).then((code) => Object.assign(flood, { waiting: false, [code]: true }));
    }
    await rest();
    clock.advance(SIGN_MS);
    device.signatures += Number(device.queue.length > 0);
    device.queue.shift()?.();
    await rest();
  }
  /** The answer, and how many signatures were made until it came, its own among them. */
  async function measure(request) {
    const before = device.signatures;
    let done = false;
    const answer = engine.addCheckpoint(request).finally(() => (done = true));
    answer.catch(() => {});
    while (!done) await step();
    return { ...(await answer), waited: device.signatures - before };
  }
  const flood = (ask) => floods[floods.push({ ask }) - 1];
  return { engine, clock, notes, step, measure, flood };
}

const someLogs = (count) =>
  Array.from({ length: count }, (_, i) => memoryLog(`log.example/${i}`, `${i}`).append(...leaves(4)));

test('with 40 logs replayed without pause, growth waits for at most 3 signatures and an idle log stays fresh', async () => {
  const logs = someLogs(45);
  const [replayed, idles, growing] = [logs.slice(0, 40), logs.slice(40, 44), logs[44]];
  const w = await slowWitness(logs, 'ed25519');
  const ages = [];
  for (const body of replayed.map((log) => log.request(4n)))
    w.flood(async () => {
      const { timestamp } = await w.engine.addCheckpoint(body);
      ages.push(w.clock.now / 1000 - Number(timestamp));
    });
  let latest = growing.request(4n);
  w.flood(() => w.engine.addCheckpoint(latest));

  for (const idle of idles) {
    await w.step();
    const asked = w.clock.now;
    const { timestamp, waited } = await w.measure(idle.request(4n));
    expect(Number(timestamp)).toBeGreaterThanOrEqual(Math.floor(asked / 1000));
    expect(waited * SIGN_MS).toBeLessThan(6000);
    while (w.clock.now < asked + 15_000) {
      const old = growing.size;
      expect((await w.measure(growing.append('more').request(old))).waited).toBeLessThanOrEqual(3);
      latest = growing.request(growing.size);
      for (let pause = 0; pause < 9; pause++) await w.step();
    }
  }
  expect(ages.length).toBeGreaterThan(5000);
  expect(Math.max(...ages)).toBeLessThan(60);
});

test('a flood of subtree requests, even for the idle log itself, delays neither it nor growth', async () => {
  const logs = someLogs(4);
  const [growing, idle] = logs;
  const w = await slowWitness(logs, 'ml-dsa-44');
  const body = idle.subtreeRequest(0n, 2n, w.notes[1]);
  const subtree = () => w.engine.signSubtree(body, 'public');
  for (const log of logs.slice(2)) w.flood(() => w.engine.addCheckpoint(log.request(4n)));
  const first = w.flood(subtree);
  for (let i = 0; i < 20; i++) await w.step();
  const crowd = Array.from({ length: 100 }, () => outcome(subtree()));
  const last = w.flood(subtree);
  await w.step();
  expect(await crowd.at(-1)).toBe('busy');
  expect([first.ok, last.busy]).toEqual([true, true]);

  expect((await w.measure(idle.request(4n))).waited).toBeLessThanOrEqual(7);
  expect((await w.measure(growing.append('more').request(4n))).waited).toBeLessThanOrEqual(3);
});

test('a replay that is stuck in the signer does not hold up growth, and its signature is dropped', async () => {
  const w = await witness();
  await w.add(tree(3).request());
  w.clock.advance(5000);
  const stuck = w.signer.hold();
  const replay = outcome(w.add(tree(3).request(3n)));
  await stuck.reached;
  await w.add(tree(5).request(3n));
  stuck.release();
  expect(await replay).toBe('conflict');
  expect((await w.head()).size).toBe(5n);
}, 20_000);

test('those who replay one text share one signature', async () => {
  const w = await witness();
  await w.add(tree(3).request());
  w.clock.advance(5000);
  const stuck = w.signer.hold();
  const replies = Array.from({ length: 20 }, () => w.add(tree(3).request(3n)));
  await rest();
  expect(w.engine.queue.depth).toEqual({ growth: 0, repeat: 1, subtree: 0 });
  stuck.release();
  expect(new Set((await Promise.all(replies)).map(({ timestamp }) => timestamp))).toEqual(
    new Set([NOW + 5n]),
  );
  expect(w.signer.calls).toBe(2);
});

const never = () => new Promise(() => {});

test('with a full queue, a repeat gets the stored lines for a minute, and then a refusal', async () => {
  const w = await witness();
  const { signatures } = await w.add(tree(3).request());
  for (let i = 0; i < 3000; i++) w.engine.queue.enqueue('repeat', `${i}`, never).catch(() => {});
  w.clock.advance(59_999);
  expect(await w.add(tree(3).request(3n))).toMatchObject({ signatures, timestamp: NOW });
  w.clock.advance(1);
  await expect(w.add(tree(3).request(3n))).rejects.toMatchObject({ code: 'busy', retryAfter: 10 });
  expect(w.signer.calls).toBe(1);
  expect(await outcome(w.add(tree(5).request(3n)))).toBe('ok');
});

test('replays never spend the budget, and are served when it is spent', async () => {
  const w = await witness({ logs: [entry(tree(0), { qpd: 2 })] });
  const replay = async (size) => {
    for (let i = 0; i < 5; i++) {
      w.clock.advance(1000);
      await w.add(tree(size).request(BigInt(size)));
    }
  };
  await w.add(tree(1).request());
  await replay(1);
  await w.add(tree(2).request(1n));
  await replay(2);
  await expect(w.add(tree(3).request(2n))).rejects.toEqual(refusal('busy', 'over its budget'));
  expect(w.signer.calls).toBe(12);
});

test('each queue has a greatest length, at which one origin cannot shut out another', async () => {
  const queue = new SignerQueue(fakeClock());
  const fill = (kind, origin) => {
    for (let i = 0; i < 3000; i++) queue.enqueue(kind, origin ?? `${i}`, never).catch(() => {});
  };
  fill('subtree', 'a');
  expect([queue.expectedWait('subtree', 'a'), queue.expectedWait('subtree', 'b')]).toEqual([Infinity, 0]);
  fill('repeat');
  for (let i = 0; i < 1024; i++) void queue.runWithPriority(never);
  expect(() => queue.runWithPriority(never)).toThrow('too much to do');
  expect(queue.depth).toEqual({ growth: 1024, repeat: 2048, subtree: 1025 });
});

test('a slow signer makes the queues shorter', async () => {
  const clock = fakeClock();
  const queue = new SignerQueue(clock);
  const second = async () => clock.advance(1000);
  for (let i = 0; i < 30; i++)
    await queue.runWithPriority(second).then(() => queue.enqueue('repeat', 'a', second));
  for (let i = 0; i < 50; i++) {
    queue.enqueue('repeat', `${i}`, never).catch(() => {});
    (async () => queue.runWithPriority(never))().catch(() => {});
  }
  expect(queue.depth).toEqual({ growth: 11, repeat: 11, subtree: 0 });
});

test('origins take turns, and so do the two kinds', async () => {
  const queue = new SignerQueue(fakeClock());
  const order = [];
  const tasks = ['subtree a', 'subtree a', 'subtree a', 'subtree b', 'repeat a', 'repeat b', 'repeat c'];
  await Promise.all(tasks.map((task) => queue.enqueue(...task.split(' '), async () => order.push(task))));
  expect(order.join()).toBe('subtree a,repeat a,subtree a,repeat b,subtree b,repeat c,subtree a');
});
