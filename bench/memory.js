// `npm run bench:memory`: the resident memory over a million requests from 64 logs.

import { startCosigner } from './cosigner.js';
import { drive, verifySamples } from './load.js';
import { inFolder } from './measure.js';
import { table, whole } from './report.js';
import { usage } from './usage.js';
import { benchLogs, prepare } from './workload.js';

const STRETCHES = 10;
const ROUNDS = Math.ceil(1_000_000 / STRETCHES / 64);

const logs = benchLogs(64);
const marks = await inFolder(async (dir) => {
  const witness = await startCosigner({
    dir,
    logs,
    keys: process.argv.length > 2 ? process.argv.slice(2) : ['file'],
  });
  try {
    const seen = [];
    for (let sent = 0; seen.length < STRETCHES;) {
      const { latencies, samples } = await drive(witness, prepare(logs, ROUNDS), { all: true });
      seen.push([whole((sent += latencies.length)), whole(usage(witness.pids).resident)]);
      verifySamples(samples, witness.vkeys);
    }
    return seen;
  } finally {
    await witness.stop();
  }
});
console.log(table(['Requests', 'Resident MB'], marks));
