// The operator's ways back: from a state that cannot be trusted, from a hold, and from a clock that ran ahead.

import { CosignerError, misconfigured } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import { quote } from '../formats/text.ts';
import type { Vkey } from '../formats/vkey.ts';
import { EMPTY_TREE, sameTree } from '../merkle/tree.ts';
import type { Head } from '../store/store.ts';
import { type Clock, timestamp } from '../engine/clock.ts';
import {
  checkName,
  checkRunning,
  isHeld,
  newIdentity,
  randomId,
  successor,
  withKeys,
} from '../state/identity.ts';
import type { Vouched } from '../engine/own-checkpoint.ts';
import { isSound, nextHead, type State, untilSwapped } from '../state/state.ts';

/** Gives the state a new identity, in place of the `anchored` ones too, and holds every log. */
export async function acceptState(
  state: State,
  keys: readonly Vkey[],
  anchored: readonly string[],
): Promise<void> {
  await untilSwapped(async () => {
    const { header, revisions } = await state.use((store) => store.audit());
    const before = header?.identity ?? newIdentity(state.name);
    checkName(before, state.name);
    // The hold covers whatever a key has signed, so none has to await an import unless it did already.
    const known = { ...withKeys(before, keys, keys).keys, ...before.keys };
    const identity = { ...successor(before, anchored), keys: known, hold: randomId(), everHeld: true };
    // Its anchor may be the thing that was lost, and must not be missed before it has been written again.
    const next = { ...identity, anchored: undefined, revision: before.revision + 1 };
    return state.commit(header, { identity: next, revisions });
  });
}

export type Recovered = 'raised' | 'confirmed' | 'older';

/** Takes in a checkpoint that we have signed. One older than the state shows nothing, and lets nothing go. */
export function recoverLog(state: State, signed: Vouched): Promise<Recovered> {
  const { origin, size } = signed;
  const hash = originHash(origin);
  return untilSwapped<Recovered>(async () => {
    const { header, head: row } = await state.readUnchecked(hash);
    checkRunning(header.identity);
    const head = row && isSound(row, { origin, hash }) ? row : undefined;
    if (head && size < head.size) return 'older';
    const same = head?.size === size;
    if (same && !sameTree(head, signed)) {
      throw new CosignerError(
        'inconsistent',
        `our key has signed two trees of size ${size} for ${quote(origin)}`,
      );
    }
    const time = head && head.time > signed.time ? head.time : signed.time;
    const note = same && head.time >= signed.time ? (head.note ?? signed.note) : signed.note;
    const next = nextHead(row, { ...signed, time, note, released: header.identity.hold });
    return (
      (await state.commit(header, { heads: new Map([[hash, next]]) })) && (same ? 'confirmed' : 'raised')
    );
  });
}

/** Lets a log go on from its stored tree. Gives that tree's size, or undefined if the log was not held. */
export function releaseLog(state: State, origin: string, isKnown: boolean): Promise<bigint | undefined> {
  const hash = originHash(origin);
  return untilSwapped(async () => {
    const { header, head } = await state.read({ origin, hash });
    checkRunning(header.identity);
    if (!head && !isKnown)
      throw misconfigured(`the log ${quote(origin)} is not known here. See "cosigner logs"`);
    if (!isHeld(header.identity, head)) return undefined;
    const next = nextHead(head, {
      ...(head ?? { origin, ...EMPTY_TREE, time: 0n }),
      released: header.identity.hold,
    });
    return (await state.commit(header, { heads: new Map([[hash, next]]) })) && next.size;
  });
}

/** Ends the hold, for the logs that are added later too. */
export function releaseAll(state: State): Promise<void> {
  return state.amend((identity) => {
    checkRunning(identity);
    return { ...identity, hold: undefined };
  });
}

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
