import { CosignerError } from '../errors.ts';
import { quote } from '../formats/text.ts';
import type { Clock } from './clock.ts';
import type { Log } from './log.ts';

const DAY_MS = 86_400_000;

/** Each log's allowance of requests a day, as a token bucket. It starts full with the process. */
export class Budgets {
  readonly #clock: Clock;
  readonly #buckets = new Map<string, { tokens: number; at: number }>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Throws if the log has nothing left. Call the result to spend one request. */
  reserve({ origin, qpd }: Log): (() => void) | undefined {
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
