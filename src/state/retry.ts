// Starting again after losing a compare-and-swap to another process.

import { CosignerError } from '../errors.ts';

const ATTEMPTS = 50;

/** Repeats an attempt that reads, decides and writes, for as long as another writer gets there first and it gives false. */
export async function retryOnConflict<T>(attempt: () => Promise<T | false>): Promise<T> {
  for (let count = 0; count < ATTEMPTS; count++) {
    const result = await attempt();
    if (result !== false) return result;
  }
  throw new CosignerError('unavailable', 'the store is contended: other processes keep writing first');
}
