// npm run fuzz [-- INPUTS]: see docs/testing.md.

import { fuzz, nameOf } from '../test/fuzz/fuzz.js';
import { TARGETS } from '../test/fuzz/targets.js';
import { SEED } from '../test/support/random.js';
import { countArgument, machine } from './figures.js';

const runs = countArgument(100_000, 'npm run fuzz [-- INPUTS]');
const row = (name, ...cells) =>
  console.log(name.padEnd(28) + cells.map((cell) => `${cell}`.padStart(12)).join(''));
const since = (began) => ((performance.now() - began) / 1000).toFixed(1);

console.log(`${machine()}, seed ${SEED}`);
row('parser', 'inputs', 'parsed', 'seconds');
const start = performance.now();
const total = { passed: 0, inputs: 0, parsed: 0 };
for (const target of TARGETS) {
  const began = performance.now();
  try {
    const { inputs, parsed } = await fuzz(target, runs, SEED);
    row(nameOf(target), inputs, parsed, since(began));
    total.passed++;
    total.inputs += inputs;
    total.parsed += parsed;
  } catch (error) {
    console.log(`FAILED ${error.message}`);
    process.exitCode = 1;
  }
}
row(`${total.passed} of ${TARGETS.length} passed`, total.inputs, total.parsed, since(start));
