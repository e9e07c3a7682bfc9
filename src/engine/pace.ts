import type { Clock } from './clock.ts';

/** A step of the clock must not pass for a slow signer. */
const MAX_SAMPLE_MS = 5000;

/** Counts the tasks under way, and learns how long each one keeps the signer busy. */
export class Pace {
  running = 0;
  /** A moving average, in milliseconds. */
  each = 0;
  readonly #clock: Clock;
  #lastEnd = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.running++ === 0) this.#lastEnd = this.#clock();
    try {
      return await task();
    } finally {
      this.running--;
      const now = this.#clock();
      const sample = Math.min(Math.max(now - this.#lastEnd, 0), MAX_SAMPLE_MS) || 0;
      this.each += (sample - this.each) / 4;
      this.#lastEnd = now;
    }
  }
}
