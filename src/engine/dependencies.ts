// What the engine is given. It does no I/O of its own, and tells of what happens through these listeners.

import type { Algorithm } from '../../signers/signer.ts';
import type { Anchor } from '../state/anchor.ts';
import type { StateEvent } from '../state/replicas.ts';
import { signingState } from '../state/signing-state.ts';
import type { State } from '../state/state.ts';
import type { Identity } from '../store/store.ts';
import type { Clock } from './clock.ts';
import type { Context } from './context.ts';
import type { OwnKey } from './keys.ts';
import type { LogEntry } from './log.ts';
import type { Logs } from './logs.ts';
import type { Check } from './program-check.ts';

/** Something that an operator must hear of, apart from the reply to a request. */
export type Alarm =
  | StateEvent
  | { kind: 'fork'; origin: string; size: bigint }
  | { kind: 'trouble'; doing: string; error: unknown };

export type Step = Algorithm | 'commit';

export interface Dependencies {
  readonly keys: readonly OwnKey[];
  readonly state: State;
  readonly anchor?: Anchor | undefined;
  readonly logs: readonly LogEntry[];
  readonly clock: Clock;
  /** A mirror's state opens only with this, and with the `check` that its storage holds each tree. */
  readonly role?: Identity['role'];
  readonly check?: Check | undefined;
  readonly onAlarm?: ((alarm: Alarm) => void) | undefined;
  readonly onTiming?: ((step: Step, seconds: number) => void) | undefined;
}

/** The context of the signing functions, with each signature and each commit timed for the metrics. */
export function contextOf({ keys, state, anchor, clock, onTiming }: Dependencies, logs: Logs): Context {
  function timed<T>(step: Step, action: () => Promise<T>): Promise<T> {
    if (!onTiming) return action();
    const start = performance.now();
    return action().finally(() => onTiming(step, (performance.now() - start) / 1000));
  }
  const steps = signingState(state, anchor);
  return {
    ...steps,
    keys,
    clock,
    async readHead(log) {
      const view = await steps.readHead(log);
      logs.checkEnabled(log, view.header.identity);
      return view;
    },
    commitHead: (...args) => timed('commit', () => steps.commitHead(...args)),
    signWithEach: (signers, sign) =>
      Promise.all(signers.map((key) => timed(key.signer.algorithm, () => sign(key)))),
  };
}

/** The anchor is closed first, because its last write needs the token and the state. */
export async function closeDependencies({
  anchor,
  keys,
  state,
}: Pick<Dependencies, 'anchor' | 'keys' | 'state'>): Promise<void> {
  await anchor?.close();
  await Promise.all(keys.map(({ signer }) => signer.close()));
  await state.close();
}
