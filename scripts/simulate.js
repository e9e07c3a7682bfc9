// Runs the simulation in test/simulation for many seeds: npm run simulate -- [SEEDS] [FIRST SEED]

import { loadSimulation } from '../test/simulation/load.js';

const [count = 5000, first = 1] = process.argv.slice(2).map(Number);
if (![count, first].every((number) => Number.isSafeInteger(number) && number > 0)) {
  console.error('Usage: npm run simulate -- [SEEDS] [FIRST SEED]');
  process.exit(2);
}

const { simulate, report } = await loadSimulation();
const start = performance.now();
const totals = {};
const failures = [];
for (let seed = first; seed < first + count; seed++) {
  const result = await simulate(seed);
  for (const [name, amount] of Object.entries(result.figures)) totals[name] = (totals[name] ?? 0) + amount;
  if (!result.failure) continue;
  if (failures.length === 0) console.log(report(result));
  failures.push(`Seed ${seed}, ${result.trace[0]}: ${result.failure.kind}: ${result.failure.detail}`);
}
for (const name of Object.keys(totals).sort()) console.log(`${String(totals[name]).padStart(10)}  ${name}`);
for (const line of failures) console.log(line);
const seconds = Math.round((performance.now() - start) / 1000);
console.log(`${failures.length} of ${count} seeds failed, in ${seconds} s.`);
process.exitCode = failures.length > 0 ? 1 : 0;
