import type { Head } from '../store/store.ts';
import type { Log, Logs } from './logs.ts';
import type { State } from './state.ts';

export interface LogState {
  readonly origin: string;
  /** A `removed` log has a stored tree, but no keys any more. */
  readonly status: 'active' | 'disabled' | 'removed';
  readonly log: Log | undefined;
  /** Without its note. */
  readonly head: Head | undefined;
}

/** Every log that is known or has a stored tree, by origin. */
export async function overview(state: State, logs: Logs): Promise<LogState[]> {
  await state.read();
  const heads = new Map((await state.use((store) => store.heads())).map((head) => [head.origin, head]));
  const known = new Map(logs.all().map((log) => [log.origin, log]));
  return [...new Set([...known.keys(), ...heads.keys()])].sort().map((origin) => {
    const log = known.get(origin);
    const status = !log ? 'removed' : log.disabled ? 'disabled' : 'active';
    return { origin, status, log, head: heads.get(origin) };
  });
}
