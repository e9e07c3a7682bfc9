// A thread of the child that ends it once the parent is gone, even while the module blocks the main thread.

import { workerData } from 'node:worker_threads';

const PERIOD_MS = 500;
const parent = workerData as number;
let orphaned = false;

// It waits one more period, in which a healthy main thread gives the token's session back.
setInterval(() => {
  if (orphaned) process.kill(process.pid, 'SIGKILL');
  orphaned = process.ppid !== parent;
}, PERIOD_MS);
