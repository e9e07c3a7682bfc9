// `npm run bench:journal [-- COUNT]`: how the files grow over 3 million cosignatures with the default `journal.keep`, and
// the memory that `history` and `state backup` then take. It also backs up 40,000 logs.
//
// The logs are own logs, signed through the library. They leave the same entries as any others, in far less time.

import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { openCosigner } from '../dist/src/index.js';
import { memoryLog } from '../dist/src/testing.js';
import { MAIN } from './cosigner.js';
import { inFolder } from './measure.js';
import { table, whole } from './report.js';

const TOTAL = Number(process.argv[2] ?? 3_000_000);
const MARKS = 6;
const AT_ONCE = 500;

const megabytes = (dir, start) =>
  readdirSync(dir)
    .filter((name) => name.startsWith(start))
    .reduce((sum, name) => sum + statSync(join(dir, name)).size / 1e6, 0);

/** Runs a command to its end, and gives its seconds and its peak memory. */
async function cost(dir, title, args) {
  const report = `import fs from 'fs'; process.on('exit', () => fs.writeFileSync('status', fs.readFileSync('/proc/self/status')))`;
  const start = performance.now();
  const child = spawn(process.execPath, [`--import=data:text/javascript,${report}`, MAIN, ...args], {
    cwd: dir,
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  child.stdout.resume();
  const [code] = await once(child, 'exit');
  if (code !== 0) throw new Error(`${args.join(' ')} exited with ${code}`);
  const peak = (/VmHWM:\s*(\d+)/.exec(readFileSync(join(dir, 'status'), 'utf8'))[1] * 1024) / 1e6;
  return [title, `\`${args.join(' ')}\``, ((performance.now() - start) / 1000).toFixed(1), whole(peak)];
}

/** Grows each of `count` logs by one entry a round, and tells `onRound` how many cosignatures that has taken. */
async function sign(dir, { count, rounds, algorithms }, onRound = () => {}) {
  const origins = Array.from({ length: count }, (_, index) => `log-${index}.example.com/2027h1`);
  const config = {
    name: 'witness.example/bench',
    keys: algorithms.map((algorithm) => ({ backend: 'file', algorithm, path: `${algorithm}.pem` })),
    state: 'state.db',
    libsodium: true,
    logs: origins.map((origin) => ({ origin, own: true })),
  };
  writeFileSync(join(dir, 'config.json'), JSON.stringify(config));
  execFileSync(process.execPath, [MAIN, 'init'], { cwd: dir, stdio: 'pipe' });
  const cosigner = await openCosigner(join(dir, 'config.json'));
  const log = memoryLog('ORIGIN');
  for (let round = 0; round < rounds; round++) {
    const request = log.append(`${round}`).unsignedRequest(BigInt(round));
    for (let first = 0; first < count; first += AT_ONCE) {
      const some = origins.slice(first, first + AT_ONCE);
      await Promise.all(some.map((origin) => cosigner.signCheckpoint(request.replace('ORIGIN', origin))));
    }
    onRound(count * (round + 1));
  }
  await cosigner.close();
}

const sizes = [];
const costs = [];
await inFolder(async (dir) => {
  await sign(dir, { count: AT_ONCE, rounds: TOTAL / AT_ONCE, algorithms: ['ed25519'] }, (signed) => {
    if (signed < ((sizes.length + 1) * TOTAL) / MARKS) return;
    sizes.push([signed, megabytes(dir, 'state.db'), megabytes(dir, 'ledger')].map(whole));
    console.error(sizes.at(-1).join('  '));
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
  await sign(dir, { count: 40_000, rounds: 1, algorithms: ['ed25519', 'ml-dsa-44'] });
  // A list's logs are in the state, and a backup needs none of them in the config.
  const config = JSON.parse(readFileSync(join(dir, 'config.json'), 'utf8'));
  writeFileSync(join(dir, 'config.json'), JSON.stringify({ ...config, logs: [] }));
  costs.push(await cost(dir, '40,000 logs, both keys', ['state', 'backup', 'backup.db']));
});
console.log(table(['Cosignatures', 'State MB', 'Ledger MB'], sizes));
console.log(table(['State', 'Command', 'Seconds', 'Peak MB'], costs));
