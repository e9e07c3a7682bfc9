// How long `serve` takes from its start until it has cosigned the last of 40,000 listed logs, and its peak memory.
// It reads /proc, and so needs Linux.

import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { encodeVkey, sigsumLogKey } from '../dist/src/formats/vkey.js';
import { memoryLog } from '../dist/src/testing.js';
import { listOf } from '../test/support/lists.js';

const LOGS = 40_000;
const MAIN = fileURLToPath(new URL('../dist/src/cli/main.js', import.meta.url));
const TICKS = Number(execFileSync('getconf', ['CLK_TCK']));

async function listening(child) {
  for await (const line of createInterface(child.stderr)) {
    if (line.includes('"msg":"listening"')) return JSON.parse(line);
    if (!line.includes('"level":"info"')) console.error(line);
  }
  throw new Error('serve ended before it listened');
}

function usage({ pid }) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11);
  const [, peak] = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'));
  return { cpu: (Number(user) + Number(system)) / TICKS, megabytes: Math.round((peak * 1024) / 1e6) };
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
    const seconds = Math.round(performance.now() - start) / 1000;
    const { cpu, megabytes } = usage(child);
    const { logs } = await (await fetch(`${url}/status.json`)).json();
    if (logs.total !== LOGS) throw new Error(`it knows ${logs.total} logs`);
    await (await fetch(`${adminUrl}/metrics`)).text();
    return {
      seconds,
      'CPU seconds': cpu,
      'peak MB': megabytes,
      'after a page and a scrape': usage(child).megabytes,
    };
  } finally {
    child.kill();
    await ended;
  }
}

const dir = mkdtempSync(join(tmpdir(), 'cosigner-bench-'));
try {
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
  console.log(`${LOGS} listed logs on Node ${process.versions.node}. Targets: 5 s, 300 MB.`);
  console.table({ 'first start': await measure(dir, last), restart: await measure(dir, last) });
} finally {
  rmSync(dir, { recursive: true });
}
