// `state reset-clock` lets signing resume after a clock that ran ahead has been corrected.

import { type Clock, timestamp } from '../engine/clock.ts';
import { originHash } from '../formats/checkpoint.ts';
import { nextHead } from '../state/head.ts';
import { checkRunning } from '../state/identity.ts';
import { untilSwapped } from '../state/retry.ts';
import type { State } from '../state/state.ts';
import type { Head } from '../store/store.ts';

/** Brings every timestamp that lies in the future back to now. Gives the heads as they were. */
export async function resetClock(state: State, clock: Clock): Promise<Head[]> {
  checkRunning((await state.read()).header.identity);
  const heads = await state.use((store) => store.heads());
  const now = timestamp(clock, 0n);
  const ahead = heads.filter(({ time }) => time > now);
  for (const { origin } of ahead) {
    const hash = originHash(origin);
    await untilSwapped(async () => {
      const { header, head } = await state.read({ origin, hash });
      const time = timestamp(clock, 0n);
      if (!head || head.time <= time) return true;
      return state.commit(header, { heads: new Map([[hash, nextHead(head, { ...head, time })]]) });
    });
  }
  return ahead;
}
