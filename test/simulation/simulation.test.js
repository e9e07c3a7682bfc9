import { beforeAll, expect, test } from 'vitest';
import { SEED } from '../support/random.js';
import { loadSimulation } from './load.js';

let simulation;
beforeAll(async () => void (simulation = await loadSimulation()));

async function figuresOf(seeds) {
  const seen = new Set();
  for (const seed of seeds) {
    const result = await simulation.simulate(seed);
    if (result.failure) expect.fail(simulation.report(result));
    for (const [figure, count] of Object.entries(result.figures)) if (count > 0) seen.add(figure);
  }
  return [...seen];
}

test('the promises hold, and service goes on, in every scenario', async () => {
  const seeds = Array.from({ length: 2 * simulation.SCENARIOS.length }, (_, at) => SEED + at);
  expect(await figuresOf(seeds)).toEqual(
    expect.arrayContaining([
      'cosignatures',
      'crashes',
      'lost replies',
      'alarms: repair',
      'alarms: upgrade',
      'clones on one ledger',
      'rollbacks of every copy',
      'signatures found in the journal',
      'signatures found pruned',
      'commands: state recover',
      'times that service had to go on by itself',
      'times that a mirror had to go on by itself',
      'steps: restoreFolder',
    ]),
  );
});

test.each([
  ['mishaps', 14],
  ['coincidences', 17],
])('each of the %s ends as it should', async (scenario, count) => {
  const figures = await figuresOf(simulation.seedsOf(scenario, count));
  expect(figures.filter((figure) => figure.startsWith('steps: '))).toHaveLength(count);
});

test('a seed always gives the same trace', async () => {
  for (const seed of ['upkeep', 'mirror: damage'].flatMap((name) => simulation.seedsOf(name, 1)))
    expect(await simulation.simulate(seed)).toEqual(await simulation.simulate(seed));
});
