// Requests that wait while a signer hangs.

import { expect, onTestFinished, test, vi } from 'vitest';
import { startAgent } from '../../harness/peers.js';
import { guardedSigner } from '../../signers/guarded.ts';
import { SignerError } from '../../signers/signer.ts';
import { openAgentSigner } from '../../signers/ssh-agent/signer.ts';
import { memorySigner } from '../../src/testing.ts';
import { tree } from '../engine/helpers.js';
import { peer } from '../interop/helpers.js';
import { fakeClock, outcome, testEngine } from '../support/engine.js';
import { faultySigner } from '../support/faults.js';

const ORIGINS = ['a', 'b', 'c', 'd'];
const at = (size, origin) => tree(size, 'leaf', origin);

/** `send` makes three requests to grow one log, three repeats and three subtree requests. */
async function witnessWith(keys) {
  const clock = fakeClock();
  const engine = await testEngine({ keys, clock, logs: ORIGINS.map((origin) => at(0, origin)) });
  const notes = {};
  for (const origin of ORIGINS) notes[origin] = (await engine.addCheckpoint(at(4, origin).request())).note;
  clock.advance(120_000);
  const others = ORIGINS.slice(1);
  const send = () => [
    ...others.map(() => engine.addCheckpoint(at(6, 'a').request(4n))),
    ...others.map((origin) => engine.addCheckpoint(at(4, origin).request(4n))),
    ...others.map((origin) =>
      engine.signSubtree(at(4, origin).subtreeRequest(0n, 2n, notes[origin]), 'public'),
    ),
  ];
  return { engine, send };
}

const refusals = (replies) => Promise.all(replies.map((reply) => reply.catch((error) => error)));
const HEALED = [...Array(2).fill('conflict'), ...Array(7).fill('ok')];
const outcomes = async (replies) => (await Promise.all(replies.map(outcome))).sort();

test('behind a hung agent, growth, repeats and subtrees fail at one deadline, and service resumes', async () => {
  const agent = await peer(startAgent);
  const signer = faultySigner(await openAgentSigner({ ...agent, timeoutMs: 2000 }));
  const { engine, send } = await witnessWith([signer, memorySigner('ml-dsa-44')]);
  process.kill(agent.pids[0], 'SIGSTOP');
  let errors;
  try {
    signer.calls = 0;
    const first = outcome(engine.addCheckpoint(at(4, 'a').request(4n)));
    await expect.poll(() => signer.calls).toBe(1);
    errors = await refusals(send());
    expect(await first).toBe('unavailable');
  } finally {
    process.kill(agent.pids[0], 'SIGCONT');
  }
  expect(errors).toMatchObject(
    [...'aaabcdbcd'].map((origin) => ({
      code: 'unavailable',
      origin,
      cause: { message: expect.stringContaining('did not answer within 2 s') },
    })),
  );
  // Only the first repeat and the first growth reached the agent.
  expect(signer.calls).toBe(2);
  expect(engine.queue.depth).toEqual({ growth: 0, repeat: 0, subtree: 0 });
  expect(await outcomes(send())).toEqual(HEALED);
}, 30_000);

test("they also fail at one deadline behind a program's own signer", async () => {
  const signer = faultySigner(memorySigner('ml-dsa-44'));
  const { engine, send } = await witnessWith([guardedSigner(signer)]);
  const { setTimeout: realTimeout } = globalThis;
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  Object.assign(signer, { calls: 0, fault: () => new Promise(() => {}) });
  const replies = outcomes(send());
  while (Object.values(engine.queue.depth).join() !== '1,3,3')
    await new Promise((resolve) => realTimeout(resolve, 50));
  await vi.advanceTimersByTimeAsync(10_000);
  expect(await replies).toEqual(Array(9).fill('unavailable'));
  expect(signer.calls).toBe(2);
  signer.fault = undefined;
  expect(await outcomes(send())).toEqual(HEALED);
}, 20_000);

test('a message that the signer refuses fails no other request', async () => {
  const signer = faultySigner(memorySigner('ml-dsa-44'));
  const { engine, send } = await witnessWith([signer]);
  let refuse;
  signer.fault = () => new Promise((_, reject) => (refuse = reject));
  const refused = outcome(engine.addCheckpoint(at(4, 'a').request(4n)));
  await expect.poll(() => refuse).toBeDefined();
  signer.fault = undefined;
  const replies = outcomes(send());
  await expect.poll(() => engine.queue.depth, { timeout: 10_000 }).toMatchObject({ repeat: 4, subtree: 3 });
  refuse(new SignerError('unavailable', 'the message is too long'));
  expect([await refused, await replies]).toEqual(['unavailable', HEALED]);
}, 20_000);
