// What the engine is given. It does no I/O of its own, and tells of what happens through these listeners.

import type { Algorithm } from '../../signers/signer.ts';
import type { Anchor } from '../state/anchor.ts';
import type { StateEvent } from '../state/options.ts';
import type { State } from '../state/state.ts';
import type { Identity } from '../store/store.ts';
import type { Verifier } from '../trust/verifier.ts';
import type { Clock } from './clock.ts';
import type { Context } from './context.ts';
import type { OwnKey } from './keys.ts';
import type { LogEntry } from './log.ts';
import type { Logs } from './logs.ts';
import type { Check } from './program-check.ts';

/** Something that an operator must hear of, apart from the reply to a request. */
export type Alarm =
  | StateEvent
  /** The log has signed two trees of this size. */
  | { kind: 'fork'; origin: string; size: bigint }
  | { kind: 'trouble'; doing: string; error: unknown };

export type Step = Algorithm | 'commit';

export interface Dependencies {
  readonly keys: readonly OwnKey[];
  readonly state: State;
  readonly retiredKeys?: readonly Verifier[] | undefined;
  readonly anchor: Anchor;
  readonly logs: readonly LogEntry[];
  readonly clock: Clock;
  /** A mirror's state opens only with this, and with the `check` that its storage holds each tree. */
  readonly role?: Identity['role'];
  readonly check?: Check | undefined;
  readonly onAlarm?: ((alarm: Alarm) => void) | undefined;
  readonly onTiming?: ((step: Step, seconds: number) => void) | undefined;
}

/** The context of the signing functions, with each signature and each commit timed for the metrics. */
export function contextOf(dependencies: Dependencies, logs: Logs): Context {
  const { keys, retiredKeys = [], state, anchor, clock, onTiming } = dependencies;
  function timed<T>(step: Step, action: () => Promise<T>): Promise<T> {
    if (!onTiming) return action();
    const start = performance.now();
    return action().finally(() => onTiming(step, (performance.now() - start) / 1000));
  }
  return {
    keys,
    retiredKeys,
    clock,
    state,
    checkEnabled: (log, { header }) => logs.checkEnabled(log, header.identity),
    commit: ({ header }, step) => timed('commit', () => state.append(header, [step])),
    confirmAnchor: () => anchor.confirm(),
    signWithEach: (signers, sign) =>
      Promise.all(signers.map((key) => timed(key.signer.algorithm, () => sign(key)))),
  };
}

/** The anchor is closed first, because its last write needs the token and the state. */
export async function closeDependencies({
  anchor,
  keys,
  state,
}: Pick<Dependencies, 'keys' | 'state'> & { anchor?: Anchor }): Promise<void> {
  await anchor?.close();
  await Promise.all(keys.map(({ signer }) => signer.close()));
  await state.close();
}
