// What processes have used, from Linux's /proc.

import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';

const TICKS = Number(execFileSync('getconf', ['CLK_TCK']));

const stat = (pid) => readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ');

function parentOf(pid) {
  try {
    return Number(stat(pid)[1]);
  } catch {
    return undefined;
  }
}

/** Summed over these processes, their children and all their threads. Memory is in MB, and CPU in seconds. */
export function usage(pids) {
  const children = readdirSync('/proc').filter((name) => /^\d+$/.test(name) && pids.includes(parentOf(name)));
  const total = { cpu: 0, peak: 0, resident: 0 };
  for (const pid of [...pids, ...children]) {
    const [user, system] = stat(pid).slice(11);
    const status = readFileSync(`/proc/${pid}/status`, 'utf8');
    const megabytes = (field) => (new RegExp(`${field}:\\s*(\\d+)`).exec(status)[1] * 1024) / 1e6;
    total.cpu += (Number(user) + Number(system)) / TICKS;
    total.peak += megabytes('VmHWM');
    total.resident += megabytes('VmRSS');
  }
  return total;
}

/** Starts counting. The result gives the share of all cores' time that the host has since given to other guests. */
export function watchSteal() {
  const read = () => readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number);
  const before = read();
  return () => {
    const spent = read().map((ticks, index) => ticks - before[index]);
    return spent[7] / spent.reduce((sum, ticks) => sum + ticks);
  };
}

export function quantile(values, share) {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * share))];
}

export const median = (values) => quantile(values, 0.5);
