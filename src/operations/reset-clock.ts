// `state reset-clock` lets signing resume after a clock that ran ahead has been corrected.

import { type Clock, timestamp } from '../engine/clock.ts';
import { formatTime } from '../formats/time.ts';
import { logNamed } from '../state/head.ts';
import { checkRunning } from '../state/identity.ts';
import type { State } from '../state/state.ts';
import type { Head } from '../store/store.ts';

/** Brings every timestamp that lies in the future back to now. Gives the heads as they were. */
export async function resetClock(state: State, clock: Clock): Promise<Head[]> {
  checkRunning((await state.read()).header.identity);
  const heads = await state.use((store) => store.heads());
  const now = timestamp(clock, 0n);
  const ahead = heads.filter(({ time }) => time > now);
  for (const log of ahead.map(({ origin }) => logNamed(origin))) {
    await state.change(log, ({ head }) => {
      const time = timestamp(clock, 0n);
      if (!head || head.time <= time) return undefined;
      return {
        kind: 'clock',
        detail: { was: formatTime(head.time) },
        head: { log, from: head, to: { ...head, time } },
      };
    });
  }
  // A recovery in the future would explain every forgotten cosignature until then.
  await state.amend('clock', (identity) =>
    (identity.recoveredAt ?? 0) > now ? { ...identity, recoveredAt: Number(now) } : identity,
  );
  return ahead;
}
