import { expect, test } from 'vitest';
import { encodeVkey } from '../../src/formats/vkey.ts';
import { BOTH, expectSubtree, tree, witness } from '../engine/helpers.js';
import { post } from '../support/command.js';
import { fails } from '../support/faults.js';
import { publicUrl } from './helpers.js';

const log = tree(14);

async function served(options) {
  const made = await witness({ algorithms: BOTH, ...options });
  const url = await publicUrl(made.engine);
  const note = log.checkpoint() + (await post(`${url}/add-checkpoint`, log.request())).body;
  const good = log.subtreeRequest(8n, 13n, note);
  return { ...made, url, note, good, ask: (body) => post(`${url}/sign-subtree`, body) };
}

test('the reply of add-checkpoint buys one ML-DSA line on a subtree', async () => {
  const { ask, good, engine, url } = await served();
  const { status, body } = await ask(good);
  expect([status, body]).toEqual([200, expect.stringMatching(/^— .+\n$/)]);
  expectSubtree(body, encodeVkey(engine.keys[1]), log, 8n, 13n);
  expect((await fetch(`${url}/sign-subtree`)).status).toBe(405);
});

test('each refusal has its status, names its cause in one line, and uses no key', async () => {
  const { ask, good, note, keys } = await served({ check: ({ start }) => start !== 4n });
  const stranger = tree(14, 'leaf', 'stranger.example');
  for (const [status, body, cause] of [
    [413, 'x'.repeat(128 * 1024 + 1), /request/],
    [400, log.request(), /subtree START END/],
    [400, log.subtreeRequest(8n, 8n, note), /empty/],
    [400, good.replace('8 13', '7 13'), /not a subtree/],
    [400, good.replace('8 13', '8 15'), /beyond/],
    [404, stranger.subtreeRequest(8n, 13n, stranger.checkpoint()), /not known/],
    [403, log.subtreeRequest(8n, 13n, log.checkpoint()), /has not signed/],
    [422, tree(14, 'fork').subtreeRequest(8n, 13n, note), /does not verify/],
    [403, log.subtreeRequest(4n, 8n, note), /own check/],
  ]) {
    const reply = await ask(body);
    expect(reply).toMatchObject({ status, body: expect.stringMatching(/^.+\n$/) });
    expect(reply.body).toMatch(cause);
  }
  expect(keys.map(({ calls }) => calls)).toEqual([1, 1]);
});

test('a failed key gives 503 with a time to wait', async () => {
  const { ask, good, keys } = await served();
  keys[1].fault = fails('unplugged');
  const { status, headers } = await ask(good);
  expect(status).toBe(503);
  expect(headers.get('retry-after')).toMatch(/^\d+$/);
});

test('without an ML-DSA key the answer is 404', async () => {
  const { ask, good } = await served({ algorithms: ['ed25519'] });
  expect(await ask(good)).toMatchObject({ status: 404, body: expect.stringContaining('ML-DSA') });
});
