// Shows the progress of long work on one line of a terminal, which the next message replaces.

import { onProgress } from '../progress.ts';

/** The line first appears after this long, so quick work shows nothing, and then changes as often. */
const EVERY_MS = 250;
const ERASE = '\r\x1b[K';

let shown = false;

export function showProgress(): void {
  if (!process.stderr.isTTY) return;
  let due: number | undefined;
  onProgress(({ doing, done, total }) => {
    due ??= performance.now() + EVERY_MS;
    if (done >= total) clearProgress();
    if (done >= total || performance.now() < due) return;
    due = performance.now() + EVERY_MS;
    shown = true;
    process.stderr.write(`${ERASE}${doing}: ${done} of ${total} (${Math.floor((100 * done) / total)}%)`);
  });
}

export function clearProgress(): void {
  if (shown) process.stderr.write(ERASE);
  shown = false;
}
