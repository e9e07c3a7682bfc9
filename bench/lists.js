// How long `serve` takes from its start until it has cosigned the last of 40,000 listed logs, and its peak memory.
// It reads /proc, and so needs Linux.

import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { encodeVkey, sigsumLogKey } from '../dist/src/formats/vkey.js';
import { memoryLog } from '../dist/src/testing.js';
import { listOf } from '../harness/lists.js';
import { MAIN } from './cosigner.js';
import { inFolder } from './measure.js';
import { table, whole } from './report.js';
import { usage } from './usage.js';

const LOGS = 40_000;

async function listening(child) {
  for await (const line of createInterface(child.stderr)) {
    if (line.includes('"msg":"listening"')) return JSON.parse(line);
    if (!line.includes('"level":"info"')) console.error(line);
  }
  throw new Error('serve ended before it listened');
}

async function measure(cwd, log) {
  const old = log.size;
  const body = log.append('leaf').request(old);
  const start = performance.now();
  const child = spawn(process.execPath, [MAIN, 'serve', '-c', 'config.json'], { cwd, timeout: 120_000 });
  const ended = once(child, 'exit');
  try {
    const { url, adminUrl } = await listening(child);
    const add = async () => (await fetch(`${url}/add-checkpoint`, { method: 'POST', body })).status;
    let status;
    while ((status = await add()) === 404) await sleep(20);
    if (status !== 200) throw new Error(`the last log got ${status}`);
    const seconds = (performance.now() - start) / 1000;
    const { peak } = usage([child.pid]);
    const { logs } = await (await fetch(`${url}/status.json`)).json();
    if (logs.total !== LOGS) throw new Error(`it knows ${logs.total} logs`);
    await (await fetch(`${adminUrl}/metrics`)).text();
    return [seconds.toFixed(1), whole(peak), whole(usage([child.pid]).peak)];
  } finally {
    child.kill();
    await ended;
  }
}

await inFolder(async (dir) => {
  const last = memoryLog('log.example/last');
  const others = Array.from({ length: LOGS - 1 }, () => ({
    vkey: encodeVkey(sigsumLogKey(randomBytes(32))),
  }));
  writeFileSync(join(dir, 'list.txt'), listOf([...others, last]));
  const file = join(dir, 'config.json');
  execFileSync(process.execPath, [MAIN, 'init', '-c', file, '--name', 'witness.example/w1'], {
    stdio: 'pipe',
  });
  const settings = { listen: '127.0.0.1:0', adminListen: '127.0.0.1:0', logLists: ['list.txt'] };
  writeFileSync(file, JSON.stringify({ ...JSON.parse(readFileSync(file, 'utf8')), ...settings }));
  const rows = [];
  for (const start of ['first', 'second']) rows.push([start, ...(await measure(dir, last))]);
  console.log(table(['Start', 'Seconds', 'Peak MB', 'Peak MB after a page and a scrape'], rows));
});
