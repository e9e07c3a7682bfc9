// `npm run bench [-- --runs N --chart FILE --releases]`: every contender in one run, or with `--releases` only this
// build and the last release. It prints Markdown. Linux only.

import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { startLitewitness, startOmniwitness, startSigsumWitness } from '../harness/peers.js';
import { buildTools } from '../harness/tools.js';
import { buildOnce } from '../test/upgrade/release.js';
import { chart } from './chart.js';
import { makeToken, startCosigner } from './cosigner.js';
import { inFolder, measure } from './measure.js';
import { report, summary } from './report.js';
import { FLOORS } from './targets.js';
import { benchLogs, prepare } from './workload.js';

const { values } = parseArgs({
  options: {
    runs: { type: 'string', default: '5' },
    chart: { type: 'string' },
    releases: { type: 'boolean' },
  },
});
if (!/^[1-9]\d*$/.test(values.runs)) throw new Error('--runs takes a number from 1');

const ours = (keys, settings) => (options) => startCosigner({ ...options, keys, ...settings });
const CONTENDERS = {
  file: ['tlog-cosigner', 'Ed25519 in a file', ours(['file'])],
  released: [
    '1.0.0, format 2',
    'Ed25519 in a file',
    ours(['file'], { main: join(buildOnce(2), 'dist/src/cli/main.js') }),
  ],
  plain: ['tlog-cosigner', 'Ed25519 in a file, no libsodium', ours(['file'], { libsodium: false })],
  fileAlone: ['tlog-cosigner', 'Ed25519 in a file, no ledger', ours(['file'], { ledger: 'none' })],
  softhsm: ['tlog-cosigner', 'Ed25519 on SoftHSM', ours(['softhsm'])],
  agent: ['tlog-cosigner', 'Ed25519 in ssh-agent', ours(['agent'])],
  agentAlone: ['tlog-cosigner', 'Ed25519 in ssh-agent, no ledger', ours(['agent'], { ledger: 'none' })],
  both: ['tlog-cosigner', 'Ed25519 and ML-DSA in files', ours(['file', 'ml-dsa'])],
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
  const [many, one, known] = [benchLogs(64), benchLogs(1), benchLogs(values.releases ? 0 : 40_000)];
  const filling = prepare(known, 1, 64);
  // In the order in which they run, with those that are compared close together.
  return {
    spread: {
      title: '40,000 logs in turn',
      ids: ['file'],
      logs: known,
      filling,
      lanes: prepare(known, 2, 64),
    },
    many: {
      title: '64 logs',
      ids: ['released', 'file', 'omni', 'plain', 'softhsm', 'lite', 'agent', 'both', 'omniBoth'],
      logs: many,
      lanes: prepare(many, 700),
    },
    one: {
      title: '1 log',
      ids: [
        'agent',
        'agentAlone',
        'lite',
        'released',
        'file',
        'fileAlone',
        'omni',
        'sigsum',
        'softhsm',
        'both',
      ],
      logs: one,
      lanes: prepare(one, 30_000),
    },
  };
}

function floor() {
  const script = fileURLToPath(new URL('floor.js', import.meta.url));
  return inFolder((dir) =>
    JSON.parse(execFileSync(process.execPath, [script], { cwd: dir, env: makeToken(dir) })),
  );
}

if (!values.releases) buildTools();
console.error('Preparing the requests.');
const loads = workloads();
const isWanted = ({ set, id }) => !values.releases || (set !== 'spread' && ['released', 'file'].includes(id));
const cases = Object.entries(loads).flatMap(([set, { title, ids }]) =>
  ids
    .map((id) => ({ set, id, title, program: CONTENDERS[id][0], keys: CONTENDERS[id][1], runs: [] }))
    .filter(isWanted),
);
// Contenders take turns, so that a slow spell of the machine falls on all of them.
for (let run = 1; run <= Number(values.runs); run++) {
  for (const { id, set, title, program, keys, runs } of cases) {
    const hasFloor = !values.releases && ((set === 'many' && id in FLOORS) || id === 'fileAlone');
    const bare = hasFloor ? await floor() : undefined;
    const result = await measure(CONTENDERS[id][2], loads[set]);
    runs.push({ ...result, bare });
    console.error(
      `Run ${run}, ${title}: ${program}, ${keys}: ${Math.round(result.rate)} a second, ${Math.round(100 * result.stolen)}% stolen`,
    );
  }
}

const machine = `${availableParallelism()} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
console.log(`${machine}, Node ${process.versions.node}. Medians of ${values.runs} runs.\n`);
console.log(report(cases, values.releases));
if (values.chart) writeFileSync(values.chart, chart(cases.filter(({ set }) => set === 'many').map(summary)));
