import { expect, test } from 'vitest';
import { SEED } from '../support/random.js';
import { report, simulate, simulateMirror } from './simulate.js';

test('the promises hold, and service goes on, through seeded mishaps', async () => {
  const seen = new Set();
  for (let seed = SEED; seed < SEED + 64; seed++) {
    const result = await simulate(seed);
    if (result.failure) expect.fail(report(result));
    for (const figure of Object.keys(result.figures)) seen.add(figure);
  }
  expect([...seen]).toEqual(
    expect.arrayContaining([
      'cosignatures',
      'crashes',
      'lost replies',
      'alarms: repair',
      'rollbacks of every copy',
      'commands: state recover FILE',
      'seeds that had to heal by themselves',
    ]),
  );
});

test('a mirror signs only what it holds, and uploads go on, through seeded mishaps', async () => {
  const seen = new Set();
  for (let seed = SEED; seed < SEED + 12; seed++) {
    const result = await simulateMirror(seed);
    if (result.failure) expect.fail(report(result));
    for (const figure of Object.keys(result.figures)) seen.add(figure);
  }
  expect([...seen]).toEqual(
    expect.arrayContaining([
      'cosignatures',
      'crashes',
      'lost replies',
      'restores of the storage',
      'damaged bundles',
    ]),
  );
  expect(await simulateMirror(SEED)).toEqual(await simulateMirror(SEED));
});

test('a seed always gives the same trace', async () => {
  for (let seed = SEED; seed < SEED + 3; seed++) expect(await simulate(seed)).toEqual(await simulate(seed));
});
