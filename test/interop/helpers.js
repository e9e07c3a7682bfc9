import { onTestFinished } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { tempDir } from '../support/temp.js';
import { sigsumOrigin } from '../../harness/peers.js';

/** Starts one of peers.js for the length of the test, by default in a new folder. */
export async function peer(start, { dir = tempDir(), ...options } = {}) {
  const started = await start({ dir, ...options });
  onTestFinished(() => started.stop('SIGKILL'));
  return { ...started, dir };
}

/** A memory log that every peer can witness. */
export const sigsumLog = (seed) => memoryLog(sigsumOrigin(memoryLog('any', seed).vkey), seed);
