// This file gives a download, or several that belong together, one deadline.

import { setMaxListeners } from 'node:events';

const DEADLINE_MS = 30_000;

export interface Deadline {
  /** Aborts when the time is up, or the result is no longer wanted. */
  readonly signal: AbortSignal;
  /** When the time is up, on the clock of `performance.now()`. */
  readonly endsAt: number;
}

/** Leaves none of the `reads` running after one has failed. Aborting `outer` cancels them all. */
export async function withDeadline<T>(
  reads: (deadline: Deadline) => Promise<T>,
  outer?: AbortSignal,
): Promise<T> {
  outer?.throwIfAborted();
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  const abort = (): void => stop.abort();
  const timer = setTimeout(abort, DEADLINE_MS);
  outer?.addEventListener('abort', abort, { signal: stop.signal });
  try {
    return await reads({ signal: stop.signal, endsAt: performance.now() + DEADLINE_MS });
  } finally {
    clearTimeout(timer);
    abort();
  }
}
