// Each log's limit of requests a day, its `qpd`.

import { CosignerError } from '../errors.ts';
import { quote } from '../formats/text.ts';

const DAY_MS = 86_400_000;

/**
 * Keeps a leaky bucket for each log, which holds `qpd` requests and drains in a day. A log that keeps within its
 * `qpd` in every 24 hours therefore never fills it. Every bucket is empty when the process starts.
 *
 * A request adds `DAY_MS` to the level, and each millisecond takes `qpd` away. These are whole numbers, so no
 * rounding can refuse a log that uses exactly its budget.
 */
export class RateLimits {
  readonly #clock: () => number;
  readonly #buckets = new Map<string, { level: number; at: number }>();

  constructor(clock: () => number) {
    this.#clock = clock;
  }

  /** Throws if the log has nothing left. Call the result to spend one request. */
  reserve({ origin, qpd }: { origin: string; qpd: number | undefined }): (() => void) | undefined {
    if (qpd === undefined) return undefined;
    const now = this.#clock();
    const capacity = qpd * DAY_MS;
    const last = this.#buckets.get(origin) ?? { level: 0, at: now };
    const drained = now > last.at ? (now - last.at) * qpd : 0;
    // The last level is above the capacity if a reload has lowered `qpd`.
    const level = Math.max(0, Math.min(last.level, capacity) - drained) + DAY_MS;
    if (level > capacity) {
      const retryAfter = Math.ceil((level - capacity) / qpd / 1000);
      throw new CosignerError('busy', `${quote(origin)} is over its budget of ${qpd} requests a day`, {
        retryAfter,
      });
    }
    return () => this.#buckets.set(origin, { level, at: now });
  }
}
