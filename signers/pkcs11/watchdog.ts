// This thread kills the child process once its parent is gone, even while the module blocks the main thread.

import { workerData } from 'node:worker_threads';

const PERIOD_MS = 500;
const parent = workerData as number;
let orphaned = false;

// The kill comes one period after the parent has gone, so that a healthy main thread can close the token's
// session first.
setInterval(() => {
  if (orphaned) process.kill(process.pid, 'SIGKILL');
  orphaned = process.ppid !== parent;
}, PERIOD_MS);
