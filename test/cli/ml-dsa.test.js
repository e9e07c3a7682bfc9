// Where the ML-DSA key is kept, and what the commands say when it signs in JavaScript.

import { expect, test } from 'vitest';
import { isNative } from '../../signers/algorithms.ts';
import { memoryLog } from '../../src/testing.ts';
import { tempWitness } from '../support/command.js';
import { shimToken } from '../support/shim.js';

const log = memoryLog('log.example/a').append('a');

/** How often `init`, `doctor` and `serve` each speak of timing. */
async function warnings({ run, serve }) {
  const results = [await run(['init']), await run(['doctor']), await (await serve()).stop()];
  return results.map(
    ({ stdout, stderr }) =>
      `${stdout}${stderr}`.split('\n').filter((line) => line.includes('constant-time')).length,
  );
}

test('a key file gets one warning from each command, unless Node has ML-DSA', async () => {
  const count = isNative('ml-dsa-44') ? 0 : 1;
  expect(await warnings(await tempWitness({ logs: [log] }))).toEqual([count, count, count]);
});

test('--pkcs11-ml-dsa puts the key on a token, and nothing warns', async () => {
  const witness = await tempWitness({ logs: [log], args: ['--pkcs11-ml-dsa', shimToken().uri('pq')] });
  expect(witness.settings().keys).toMatchObject([
    { backend: 'file', algorithm: 'ed25519' },
    { backend: 'pkcs11', algorithm: 'ml-dsa-44' },
  ]);
  expect((await witness.run(['cosign'], { input: log.request() })).stdout.match(/— witness/g)).toHaveLength(
    2,
  );
  expect(await warnings(witness)).toEqual([0, 0, 0]);
});
