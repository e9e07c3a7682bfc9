// Breaks each rule once, and fails unless the simulation notices: npm run simulate:mutants -- [SEEDS] [NAME]...
//
// A seed that also fails without the patches catches nothing.

import { loadSimulation } from '../test/simulation/load.js';

import { MUTANTS } from '../test/simulation/mutants.js';

const [seeds = '1000', ...wanted] = process.argv.slice(2);
const mutants = MUTANTS.filter(
  ({ name }) => wanted.length === 0 || wanted.some((part) => name.includes(part)),
);
if (!/^[1-9]\d*$/.test(seeds) || mutants.length === 0) {
  console.error('Usage: npm run simulate:mutants -- [SEEDS] [PART OF A NAME]...');
  process.exit(2);
}

const original = await loadSimulation();

async function hunt({ patches, scenario }) {
  const mutated = await loadSimulation(patches);
  for (const seed of mutated.seedsOf(scenario, Number(seeds))) {
    const { failure } = await mutated.simulate(seed);
    if (failure && !(await original.simulate(seed)).failure)
      return `seed ${seed}, ${failure.kind}: ${failure.detail.split('\n')[0]}`;
  }
  throw new Error(`it survives ${seeds} seeds`);
}

let caught = 0;
for (const mutant of mutants) {
  try {
    console.log(`caught  ${mutant.name} (${await hunt(mutant)})`);
    caught++;
  } catch (error) {
    console.log(`FAILED  ${mutant.name}: ${error.message}`);
  }
}
console.log(`${caught} of ${mutants.length} mutants were caught.`);
process.exitCode = caught === mutants.length ? 0 : 1;
