import type { Algorithm } from '../../signers/signer.ts';
import type { Anchor } from '../state/anchor.ts';
import type { Check } from './check.ts';
import type { Clock } from './clock.ts';
import type { OwnKey } from './keys.ts';
import type { LogEntry } from './log.ts';
import type { StateEvent } from '../state/replicas.ts';
import type { State } from '../state/state.ts';

/** Something that an operator must hear of, apart from the reply to a request. */
export type Alarm =
  | StateEvent
  | { kind: 'fork'; origin: string; size: bigint }
  | { kind: 'trouble'; doing: string; error: unknown };

export type Step = Algorithm | 'commit';

/** What the engine is handed. It does no I/O of its own. */
export interface Parts {
  readonly keys: readonly OwnKey[];
  readonly state: State;
  readonly anchor?: Anchor | undefined;
  readonly logs: readonly LogEntry[];
  readonly clock: Clock;
  readonly check?: Check | undefined;
  readonly onAlarm?: ((alarm: Alarm) => void) | undefined;
  readonly onTiming?: ((step: Step, seconds: number) => void) | undefined;
}

export function timed<T>(onTiming: Parts['onTiming'], step: Step, action: () => Promise<T>): Promise<T> {
  if (!onTiming) return action();
  const start = performance.now();
  return action().finally(() => onTiming(step, (performance.now() - start) / 1000));
}

/** The anchor goes first: its last write needs the token and the state. */
export async function closeParts({
  anchor,
  keys,
  state,
}: Pick<Parts, 'anchor' | 'keys' | 'state'>): Promise<void> {
  await anchor?.close();
  await Promise.all(keys.map(({ signer }) => signer.close()));
  await state.close();
}
