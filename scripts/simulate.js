// Runs the simulation in test/simulation for many seeds: npm run simulate -- [SEEDS] [FIRST SEED]

import { loadSimulation } from '../test/simulation/load.js';

const [count = 5000, first = 1] = process.argv.slice(2).map(Number);
if (![count, first].every((number) => Number.isSafeInteger(number) && number > 0)) {
  console.error('Usage: npm run simulate -- [SEEDS] [FIRST SEED]');
  process.exit(2);
}

const { simulate, simulateMirror, report } = await loadSimulation();
const start = performance.now();
const totals = {};
const failures = [];
function add(prefix, figures) {
  for (const [name, amount] of Object.entries(figures))
    totals[prefix + name] = (totals[prefix + name] ?? 0) + amount;
}
for (let seed = first; seed < first + count; seed++) {
  const witness = await simulate(seed);
  // A mirror's story takes longer, so only every fifth seed has one.
  const mirror = seed % 5 === 0 ? await simulateMirror(seed) : undefined;
  add('', witness.figures);
  add('mirror: ', mirror?.figures ?? {});
  const result = mirror?.failure ? mirror : witness;
  if (!result.failure) continue;
  if (failures.length === 0) console.log(report(result));
  failures.push(`Seed ${seed}, ${result.trace[0]}: ${result.failure.kind}: ${result.failure.detail}`);
}
for (const name of Object.keys(totals).sort()) console.log(`${String(totals[name]).padStart(10)}  ${name}`);
for (const line of failures) console.log(line);
const seconds = Math.round((performance.now() - start) / 1000);
console.log(`${failures.length} of ${count} seeds failed, in ${seconds} s.`);
process.exitCode = failures.length > 0 ? 1 : 0;
