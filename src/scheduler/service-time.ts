// How long the signers take over one task, from which the queue estimates its waits.

/** No sample counts for more than this, so that a step of the clock does not pass for a slow signer. */
const MAX_SAMPLE_MS = 5000;

/** Counts the tasks under way, and learns how long each one keeps the signer busy. */
export class ServiceTime {
  running = 0;
  /** A moving average of the time from one task's end to the next one's, while any is running. */
  averageMs = 0;
  readonly #clock: () => number;
  #lastEnd = 0;

  constructor(clock: () => number) {
    this.#clock = clock;
  }

  async measure<T>(task: () => Promise<T>): Promise<T> {
    if (this.running++ === 0) this.#lastEnd = this.#clock();
    try {
      return await task();
    } finally {
      this.running--;
      const now = this.#clock();
      const sample = Math.min(Math.max(now - this.#lastEnd, 0), MAX_SAMPLE_MS) || 0;
      this.averageMs += (sample - this.averageMs) / 4;
      this.#lastEnd = now;
    }
  }
}
