import { expect, test } from 'vitest';
import { SEED } from '../support/random.js';
import { tempDir } from '../support/temp.js';
import { soak } from './soak.js';

test(
  'every cosignature that arrived is honoured after each of 20 kills, with one copy often rolled back',
  { timeout: 600_000 },
  async ({ signal }) => {
    const figures = await soak({ dir: tempDir(), rounds: 20, seed: SEED, signal });
    expect(figures.cutOff, 'the kills met requests under way').toBeGreaterThan(0);
    for (const copy of ['state', 'ledger']) {
      expect(figures.rollbacks[copy], `the ${copy} went back`).toBeGreaterThan(0);
      expect(figures.repairs[copy], `the ${copy} was repaired`).toBeGreaterThan(0);
    }
    expect(figures.forksRefused).toBe(20 * 16 * 3);
  },
);
