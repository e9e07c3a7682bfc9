// `npm run bench:journal [-- COUNT]`: how the files grow over 3 million cosignatures with the default `journal.keep`, and
// the memory that `history` and `state backup` then take. It also backs up 40,000 logs.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { MAIN, startCosigner } from './cosigner.js';
import { drive, verifySamples } from './load.js';
import { inFolder } from './measure.js';
import { table, whole } from './report.js';
import { benchLogs, prepare } from './workload.js';

const TOTAL = Number(process.argv[2] ?? 3_000_000);
const MARKS = 12;
/** The requests are prepared in stretches of this many for each log, which bounds this script's own memory. */
const ROUNDS = 500;

const megabytes = (dir, start) =>
  readdirSync(dir)
    .filter((name) => name.startsWith(start))
    .reduce((sum, name) => sum + statSync(join(dir, name)).size / 1e6, 0);

/** Runs a command to its end, and gives its seconds and its peak memory. */
async function cost(dir, title, args) {
  const report = "process.on('exit', () => process.send(process.resourceUsage().maxRSS))";
  const start = performance.now();
  const child = spawn(process.execPath, [`--import=data:text/javascript,${report}`, MAIN, ...args], {
    cwd: dir,
    stdio: ['ignore', 'pipe', 'ignore', 'ipc'],
  });
  child.stdout.resume();
  const [[kibibytes], [code]] = await Promise.all([once(child, 'message'), once(child, 'exit')]);
  if (code !== 0) throw new Error(`${args.join(' ')} exited with ${code}`);
  return [
    title,
    `\`${args.join(' ')}\``,
    ((performance.now() - start) / 1000).toFixed(1),
    whole((kibibytes * 1024) / 1e6),
  ];
}

async function serving(dir, logs, keys, action) {
  const witness = await startCosigner({ dir, logs, keys });
  const send = async (lanes) => {
    const { latencies, samples } = await drive(witness, lanes, { all: true });
    verifySamples(samples, witness.vkeys);
    return latencies.length;
  };
  await action(send).finally(() => witness.stop());
}

const sizes = [];
const costs = [];
await inFolder(async (dir) => {
  const logs = benchLogs(64);
  await serving(dir, logs, ['file'], async (send) => {
    for (let sent = 0; sent < TOTAL;) {
      sent += await send(prepare(logs, ROUNDS));
      if (sent < ((sizes.length + 1) * TOTAL) / MARKS) continue;
      sizes.push([sent, megabytes(dir, 'state.db'), megabytes(dir, 'ledger')].map(whole));
      console.error(sizes.at(-1).join('  '));
    }
  });
  for (const args of [
    ['logs'],
    ['history', '--json'],
    ['history', 'check'],
    ['state', 'backup', 'backup.db'],
  ])
    costs.push(await cost(dir, 'A full journal', args));
});
await inFolder(async (dir) => {
  const logs = benchLogs(40_000);
  await serving(dir, logs, ['file', 'ml-dsa'], (send) => send(prepare(logs, 1, 64)));
  costs.push(await cost(dir, '40,000 logs, both keys', ['state', 'backup', 'backup.db']));
});
console.log(table(['Cosignatures', 'State MB', 'Ledger MB'], sizes));
console.log(table(['State', 'Command', 'Seconds', 'Peak MB'], costs));
