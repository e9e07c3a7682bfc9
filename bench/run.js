// `npm run bench [-- --runs N --chart FILE]`: every contender in one run. It prints Markdown. Linux only.

import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { startLitewitness, startOmniwitness, startSigsumWitness } from '../test/interop/peers.js';
import { buildTools } from '../test/interop/tools.js';
import { chart } from './chart.js';
import { makeToken, startCosigner } from './cosigner.js';
import { inFolder, measure } from './measure.js';
import { report } from './report.js';
import { median } from './usage.js';
import { benchLogs, prepare } from './workload.js';

const { values } = parseArgs({
  options: { runs: { type: 'string', default: '5' }, chart: { type: 'string' } },
});
if (!/^[1-9]\d*$/.test(values.runs)) throw new Error('--runs takes a number from 1');

const ours =
  (...keys) =>
  (options) =>
    startCosigner({ ...options, keys });
const CONTENDERS = {
  file: ['tlog-cosigner', 'Ed25519 in a file', ours('file')],
  softhsm: ['tlog-cosigner', 'Ed25519 on SoftHSM', ours('softhsm')],
  agent: ['tlog-cosigner', 'Ed25519 in ssh-agent', ours('agent')],
  both: ['tlog-cosigner', 'Ed25519 and ML-DSA in files', ours('file', 'ml-dsa')],
  lite: ['litewitness', 'Ed25519 in ssh-agent', startLitewitness],
  omni: ['omniwitness', 'Ed25519 in a file', startOmniwitness],
  omniBoth: [
    'omniwitness',
    'Ed25519 and ML-DSA in files',
    (options) => startOmniwitness({ ...options, mlDsa: true }),
  ],
  sigsum: ['sigsum-witness', 'Ed25519 in a file', startSigsumWitness],
};

function workloads() {
  const [many, one, known] = [benchLogs(64), benchLogs(1), benchLogs(40_000)];
  const filling = prepare(known, 1, 64);
  const ids = Object.keys(CONTENDERS);
  const again = benchLogs(64);
  // These have sent their first checkpoint in `filling`.
  again.forEach((log) => log.next());
  return {
    many: {
      title: '64 logs',
      ids: ids.filter((id) => id !== 'sigsum'),
      logs: many,
      lanes: prepare(many, 600),
    },
    one: { title: '1 log', ids, logs: one, lanes: prepare(one, 16_000) },
    large: { title: '64 logs among 40,000', ids: ['file'], logs: known, filling, lanes: prepare(again, 600) },
    spread: {
      title: '40,000 logs on 64 connections',
      ids: ['file'],
      logs: known,
      filling,
      lanes: prepare(known, 1, 64),
    },
  };
}

function floor() {
  const script = fileURLToPath(new URL('floor.js', import.meta.url));
  return inFolder((dir) => JSON.parse(execFileSync(process.execPath, [script], { env: makeToken(dir) })));
}

const medians = (runs) =>
  Object.fromEntries(Object.keys(runs[0]).map((key) => [key, median(runs.map((run) => run[key]))]));

buildTools();
console.error('Preparing the requests.');
const cases = Object.entries(workloads()).flatMap(([set, workload]) =>
  workload.ids.map((id) => ({ set, id, workload, runs: [] })),
);
const floors = [];
// Contenders take turns, so that a slow spell of the machine falls on all of them.
for (let run = 1; run <= Number(values.runs); run++) {
  floors.push(await floor());
  for (const { id, workload, runs } of cases) {
    const [program, keys, start] = CONTENDERS[id];
    runs.push(await measure(start, workload));
    console.error(
      `Run ${run}, ${workload.title}: ${program}, ${keys}: ${Math.round(runs.at(-1).rate)} a second`,
    );
  }
}

const results = cases.map(({ set, id, workload: { title }, runs }) => {
  const [program, keys] = CONTENDERS[id];
  const rates = runs.map(({ rate }) => rate);
  return {
    set,
    id,
    title,
    program,
    keys,
    ...medians(runs),
    slowest: Math.min(...rates),
    fastest: Math.max(...rates),
  };
});
const machine = `${availableParallelism()} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
console.log(`${machine}, Node ${process.versions.node}. Medians of ${values.runs} runs.\n`);
console.log(report(results, medians(floors)));
if (values.chart) writeFileSync(values.chart, chart(results.filter(({ set }) => set === 'many')));
