// One run of one contender, on a fresh state.

import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { drive, verifySamples } from './load.js';
import { quantile, usage, watchSteal } from './usage.js';

const WARM_UP = { seconds: 7, count: 20_000 };
const MEASURED = { seconds: 4 };

/** Not the system's temporary folder, which may be in memory, where an fsync costs nothing. */
export async function inFolder(action) {
  const dir = mkdtempSync(join(process.env.BENCH_DIR ?? '/var/tmp', 'bench-'));
  try {
    return await action(dir);
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}

/** `filling` is sent in full first, and `lanes` as far as the time allows. */
export function measure(start, { logs, filling, lanes }) {
  const copy = (prepared) => prepared.map((lane) => [...lane]);
  return inFolder(async (dir) => {
    const witness = await start({ dir, logs });
    try {
      if (filling) await drive(witness, copy(filling), { all: true });
      const left = copy(lanes);
      const first = await drive(witness, left.slice(0, 1), { count: 1 });
      await drive(witness, left, WARM_UP);
      const before = usage(witness.pids);
      const stolen = watchSteal();
      const { seconds, latencies, samples } = await drive(witness, left, MEASURED);
      const { cpu, peak } = usage(witness.pids);
      verifySamples(samples, witness.vkeys ?? [witness.vkey]);
      return {
        rate: latencies.length / seconds,
        first: first.latencies[0],
        p50: quantile(latencies, 0.5),
        p99: quantile(latencies, 0.99),
        cpu: ((cpu - before.cpu) * 1e6) / latencies.length,
        peak,
        stolen: stolen(),
      };
    } finally {
      await witness.stop();
    }
  });
}
