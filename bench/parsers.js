// npm run bench:parsers [-- PARSER]: how each parser's CPU time and memory grow with its input. See docs/performance.md.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { GCProfiler, getHeapStatistics } from 'node:v8';
import { machine } from '../scripts/figures.js';
import { inFolder } from './measure.js';
import { CASES } from './parser-inputs.js';
import { table } from './report.js';

/** The cost of a byte may rise this many times from one size to the next, as caches and the garbage collector allow. */
const MAX_GROWTH = 4;
const BATCH_MS = 20;

function cpuMs() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** The best of up to three batches, since whatever else the machine does can only add time. */
function timeOf(run) {
  const began = cpuMs();
  let best = Infinity;
  for (let batch = 0; batch < 3 && cpuMs() - began < 200; batch++) {
    const start = cpuMs();
    let runs = 0;
    for (let more = 1; cpuMs() - start < BATCH_MS; more *= 2) for (; runs < more; runs++) run();
    best = Math.min(best, (cpuMs() - start) / Math.max(runs, 1));
  }
  return best;
}

/** All that one run allocates in the heap and in buffers, whether or not it is collected before the run ends. */
function allocationOf(run) {
  const profiler = new GCProfiler();
  const used = ({ used_heap_size, external_memory }) => used_heap_size + external_memory;
  const usedAt = ({ heapStatistics }) => heapStatistics.usedHeapSize + heapStatistics.externalMemory;
  // The second collection waits for the buffers that the first one frees.
  globalThis.gc();
  globalThis.gc();
  profiler.start();
  const before = used(getHeapStatistics());
  run();
  const grown = used(getHeapStatistics()) - before;
  return profiler
    .stop()
    .statistics.reduce((sum, gc) => sum + usedAt(gc.beforeGC) - usedAt(gc.afterGC), grown);
}

function measure(parser, input, { refused, inFile }, folder) {
  const file = join(folder, 'input');
  if (inFile) writeFileSync(file, input);
  const parse = () => parser(inFile ? file : input);
  const run = refused ? () => assert.throws(parse, new RegExp(refused)) : parse;
  const ms = timeOf(run);
  // In a short run, compiled code could pass for the parser's own memory, so the smaller of two counts.
  const memory = Math.min(allocationOf(run), ms < BATCH_MS ? allocationOf(run) : Infinity);
  return { bytes: Buffer.byteLength(input), ms, memory };
}

const figure = (number) => number.toLocaleString('en', { maximumSignificantDigits: 2 });

await inFolder(async (folder) => {
  console.log(`${machine()}\n`);
  process.stdout.write(table(['Parser', 'Input', 'kB', 'CPU ms', 'MB allocated', 'Growth'], []));
  for (const [parser, shape, usual, limit, make, options = {}] of CASES) {
    if (process.argv[2] && process.argv[2] !== parser.name) continue;
    const sizes = [usual, 10 * usual, limit].map((count) => measure(parser, make(count), options, folder));
    const column = (key, unit) => sizes.map((size) => figure(size[key] / unit)).join('; ');
    const growths = ['ms', 'memory'].map((key) => {
      const [first, second, third] = sizes.map((size) => size[key] / size.bytes);
      return Math.max(second / first, third / second);
    });
    const isLinear = growths.every((growth) => growth <= MAX_GROWTH);
    if (!isLinear) process.exitCode = 1;
    const growth = growths.map((each) => each.toFixed(1)).join('; ') + (isLinear ? '' : ' **not linear**');
    const cells = [parser.name, shape, column('bytes', 1e3), column('ms', 1), column('memory', 1e6), growth];
    console.log(`| ${cells.join(' | ')} |`);
  }
});
