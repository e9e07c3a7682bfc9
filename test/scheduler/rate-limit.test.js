import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RateLimits } from '../../src/scheduler/rate-limit.ts';

const DAY = 86_400_000;

/** Gives a function that makes a request at a time, and returns 0 or the seconds that it is told to wait. */
function limiter() {
  let now;
  const limits = new RateLimits(() => 1_800_000_000_000 + now);
  return (time, qpd) => {
    now = time;
    try {
      limits.reserve({ origin: 'log', qpd })();
      return 0;
    } catch (error) {
      expect(error.code).toBe('busy');
      expect(error.retryAfter).toBeGreaterThan(0);
      return error.retryAfter;
    }
  };
}

const budgets = fc.integer({ min: 1, max: 50 });
const gap = fc.oneof({ arbitrary: fc.constant(0), weight: 6 }, fc.nat(1000), fc.nat(DAY / 50), fc.nat(DAY));
const gaps = fc.array(gap, { maxLength: 300, size: 'max' });

test('a log that keeps within its qpd in every 24 hours is never refused', () => {
  fc.assert(
    fc.property(budgets, gaps, (qpd, pauses) => {
      const request = limiter();
      const times = [];
      // The log waits no longer than it must, which is until its request `qpd` places back is a day old.
      for (const pause of pauses)
        times.push(Math.max((times.at(-1) ?? 0) + pause, (times.at(-qpd) ?? -DAY) + DAY));
      expect(times.filter((time) => request(time, qpd) !== 0)).toEqual([]);
    }),
    { numRuns: 500 },
  );
});

test('no log gets more than a full budget ahead of its rate, and Retry-After is the shortest wait', () => {
  fc.assert(
    fc.property(budgets, gaps, (qpd, pauses) => {
      const request = limiter();
      const served = [];
      let time = 0;
      for (const pause of pauses) {
        const wait = request((time += pause), qpd);
        if (wait > 0) {
          expect(request(time + (wait - 1) * 1000, qpd)).toBeGreaterThan(0);
          expect(request((time += wait * 1000), qpd)).toBe(0);
        }
        served.push(time);
        expect(served.every((from, i) => (served.length - i - qpd) * DAY <= (time - from) * qpd)).toBe(true);
      }
    }),
    { numRuns: 30 },
  );
});

test('a changed qpd counts at once', () => {
  const request = limiter();
  expect([1, 1, 3, 3, 3, 1].map((qpd) => request(0, qpd))).toEqual([0, 86_400, 0, 0, 28_800, 86_400]);
});
