// The time that a new cosignature carries.

import { CosignerError } from '../errors.ts';

/** Milliseconds since 1970, like `Date.now`. */
export type Clock = () => number;

/** How far the clock may be behind a stored timestamp, in seconds, before we stop signing. */
const MAX_SECONDS_BEHIND = 60n;

/** Gives the time in seconds. It is never zero, and never below the log's `latest` cosignature. */
export function timestamp(clock: Clock, latest: bigint): bigint {
  const seconds = Math.floor(clock() / 1000);
  if (!Number.isSafeInteger(seconds) || seconds <= 0)
    throw new CosignerError('unavailable', 'the clock is not set');
  const now = BigInt(seconds);
  if (latest - now > MAX_SECONDS_BEHIND) {
    throw new CosignerError(
      'unavailable',
      `the clock is ${latest - now} s behind the last cosignature. Set it right; ` +
        'if it was ahead before, run "cosigner state reset-clock"',
    );
  }
  return now > latest ? now : latest;
}
