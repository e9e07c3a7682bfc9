// Keeps the heap of a long-running witness small. V8's defaults suit a browser tab, and would add some 20 MB.

import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

export function limitHeapGrowth(): void {
  // The young generation keeps the size that the start gave it. Half of that would double the time spent collecting.
  setFlagsFromString('--semi-space-growth-factor=1');
  // It is collected only once it is full, and not already at four fifths.
  setFlagsFromString('--no-minor-gc-task');
  // By default V8 lets garbage grow to several times the live heap, and reading a long log list makes a lot of it.
  setFlagsFromString('--heap-growing-percent=30');
}

/** Frees what only the start needed. The limit on growth counts from the last full collection, so it applies from now. */
export function collectGarbage(): void {
  setFlagsFromString('--expose-gc');
  (runInNewContext('gc') as () => void)();
}
