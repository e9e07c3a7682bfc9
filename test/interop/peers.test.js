import { expect, test } from 'vitest';
import { verifyAll } from '../cli/helpers.js';
import { post } from '../support/command.js';
import { peer, sigsumLog } from './helpers.js';
import { startLitewitness, startOmniwitness, startSigsumWitness } from '../../harness/peers.js';

test.each([
  ['litewitness', startLitewitness],
  ['omniwitness', startOmniwitness],
  ['sigsum-witness', startSigsumWitness],
])('we verify the cosignature of %s, and it stops without leaving a process', async (_, start) => {
  const log = sigsumLog('log').append('a', 'b', 'c');
  const witness = await peer(start, { logs: [log] });
  const { status, body } = await post(`${witness.url}/add-checkpoint`, log.request());
  expect(status, body).toBe(200);
  verifyAll(log.checkpoint() + body, [log.vkey, witness.vkey]);
  await witness.stop();
  for (const pid of witness.pids) expect(() => process.kill(pid, 0)).toThrow('ESRCH');
});
