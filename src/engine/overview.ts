import type { Head } from '../store/store.ts';
import { isHeld } from './identity.ts';
import type { Log, Logs } from './logs.ts';
import type { State } from './state.ts';

export interface LogState {
  readonly origin: string;
  /** A `removed` log has a stored tree, but no keys any more. */
  readonly status: 'active' | 'held' | 'disabled' | 'removed';
  readonly log: Log | undefined;
  /** Without its note. */
  readonly head: Head | undefined;
}

/** Every log that is known or has a stored tree, by origin. */
export async function overview(state: State, logs: Logs): Promise<LogState[]> {
  const { identity } = (await state.read()).header;
  const heads = new Map((await state.use((store) => store.heads())).map((head) => [head.origin, head]));
  const known = new Map(logs.all().map((log) => [log.origin, log]));
  return [...new Set([...known.keys(), ...heads.keys()])].sort().map((origin) => {
    const log = known.get(origin);
    const head = heads.get(origin);
    const held = identity.halt !== undefined || isHeld(identity, head);
    return {
      origin,
      status: !log ? 'removed' : log.disabled ? 'disabled' : held ? 'held' : 'active',
      log,
      head,
    };
  });
}
