// `npm run bench:verify -- ARGS`: how long `cosigner verify ARGS` takes, beside `node -e 0`.

import { execFileSync } from 'node:child_process';
import { MAIN } from './cosigner.js';
import { table } from './report.js';
import { median } from './usage.js';

const RUNS = 41;

/** In an empty environment: a variable such as NODE_EXTRA_CA_CERTS slows both, and so flatters the ratio. */
function time(args) {
  const start = performance.now();
  execFileSync(process.execPath, args, {
    env: {},
    cwd: process.env.INIT_CWD,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  return performance.now() - start;
}

const runs = Array.from({ length: RUNS }, () => [
  time(['-e', '0']),
  time([MAIN, 'verify', ...process.argv.slice(2)]),
]);
const [bare, verify] = [0, 1].map((column) => median(runs.map((run) => run[column])));
console.log(
  table(
    ['`node -e 0`', '`cosigner verify`', 'Ratio'],
    [[`${bare.toFixed(1)} ms`, `${verify.toFixed(1)} ms`, (verify / bare).toFixed(2)]],
  ),
);
