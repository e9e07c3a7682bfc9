// Each log's limit of requests a day, its `qpd`.

import { CosignerError } from '../errors.ts';
import { quote } from '../formats/text.ts';

const DAY_MS = 86_400_000;

/** Keeps a token bucket for each log. Every bucket is full when the process starts. */
export class RateLimits {
  readonly #clock: () => number;
  readonly #buckets = new Map<string, { tokens: number; at: number }>();

  constructor(clock: () => number) {
    this.#clock = clock;
  }

  /** Throws if the log has nothing left. Call the result to spend one request. */
  reserve({ origin, qpd }: { origin: string; qpd: number | undefined }): (() => void) | undefined {
    if (qpd === undefined) return undefined;
    // An hour's worth may come at once, and at least ten requests.
    const burst = Math.min(qpd, Math.max(10, qpd / 24));
    const now = this.#clock();
    const bucket = this.#buckets.get(origin) ?? { tokens: burst, at: now };
    const tokens = Math.min(burst, bucket.tokens + (Math.max(0, now - bucket.at) * qpd) / DAY_MS);
    if (tokens < 1) {
      const retryAfter = Math.ceil(((1 - tokens) * DAY_MS) / qpd / 1000);
      throw new CosignerError('busy', `${quote(origin)} is over its budget of ${qpd} requests a day`, {
        retryAfter,
      });
    }
    return () => this.#buckets.set(origin, { tokens: tokens - 1, at: now });
  }
}
