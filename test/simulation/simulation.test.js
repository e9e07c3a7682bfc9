import { beforeAll, expect, test } from 'vitest';
import { SEED } from '../support/random.js';
import { loadSimulation } from './load.js';

let simulation;
beforeAll(async () => void (simulation = await loadSimulation()));

test('the promises hold, and service goes on, in every scenario, mishap and coincidence', async () => {
  const { SCENARIOS, report, seedsOf, simulate } = simulation;
  const seeds = SCENARIOS.flatMap(({ name, focus }, index) =>
    focus ? seedsOf(name, focus.length) : index + SEED * SCENARIOS.length,
  );
  const seen = new Set();
  for (const seed of seeds) {
    const result = await simulate(seed);
    if (result.failure) expect.fail(report(result));
    for (const [figure, count] of Object.entries(result.figures)) if (count > 0) seen.add(figure);
  }
  expect([...seen]).toEqual(
    expect.arrayContaining([
      ...SCENARIOS.flatMap(({ focus = [] }) => focus.map(({ label }) => `steps: ${label}`)),
      'steps: restoreFolder',
      'cosignatures',
      'crashes',
      'lost replies',
      'alarms: repair',
      'alarms: upgrade',
      'signatures found in the journal',
      'signatures found pruned',
      'times that service had to go on by itself',
      'times that a mirror had to go on by itself',
    ]),
  );
});

test('a seed always gives the same trace', async () => {
  for (const seed of ['upkeep', 'mirror: damage'].flatMap((name) => simulation.seedsOf(name, 1)))
    expect(await simulation.simulate(seed)).toEqual(await simulation.simulate(seed));
});
