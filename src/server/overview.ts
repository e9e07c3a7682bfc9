// Lists every log with its stored tree and status, for the status page, the metrics and the commands.

import { originHash } from '../formats/checkpoint.ts';
import { encodeVkey, isWeakVkey } from '../formats/vkey.ts';
import type { Head } from '../store/store.ts';
import { isHeld } from '../state/head.ts';
import type { State } from '../state/state.ts';
import type { Logs } from '../engine/logs.ts';

export interface LogState {
  readonly origin: string;
  /** A `removed` log has a stored tree, but no keys any more. */
  readonly status: 'active' | 'held' | 'disabled' | 'removed';
  readonly own: boolean;
  readonly keys: readonly string[];
  readonly qpd: number | undefined;
  /** `config`, or the list or import that it was learnt from. */
  readonly source: string | undefined;
  /** The stored head, without its note. */
  readonly head: Head | undefined;
  /** The size of a mirror's pending checkpoint. */
  readonly pendingSize: bigint | undefined;
}

/** Every log that is known or has a stored tree, by origin. */
export async function overview(state: Pick<State, 'read' | 'use'>, logs: Logs): Promise<LogState[]> {
  const { identity } = (await state.read()).header;
  const heads = new Map<string, Head>();
  const pending = new Map<string, Head>();
  for (const head of await state.use((store) => store.heads()))
    (head.pending ? pending : heads).set(head.origin, head);
  const learnt = (await state.use((store) => store.logs())).map((log) => ({
    ...log,
    own: false,
    disabled: log.keys.some(isWeakVkey) || (identity.disabledLogs?.[originHash(log.origin)] ?? log.disabled),
  }));
  const configured = logs
    .configured()
    .map((log) => ({ ...log, keys: log.keys.map(encodeVkey), source: 'config' }));
  const known = new Map([...learnt, ...configured].map((log) => [log.origin, log]));
  const origins = [...new Set([...known.keys(), ...heads.keys()])];
  return origins.sort().map((origin) => {
    const log = known.get(origin);
    const head = heads.get(origin);
    const held = identity.halt !== undefined || isHeld(identity, head);
    const status = !log ? 'removed' : log.disabled ? 'disabled' : held ? 'held' : 'active';
    return {
      origin,
      status,
      own: log?.own ?? false,
      keys: log?.keys ?? [],
      qpd: log?.qpd,
      source: log?.source,
      head,
      pendingSize: pending.get(origin)?.size,
    };
  });
}

export type Overview = () => Promise<readonly LogState[]>;

/** Reuses each result for 20 times as long as it took, so that pages and scrapes cannot crowd out signing. */
export function cachedOverview(state: State, logs: Logs): Overview {
  let latest: Promise<LogState[]> | undefined;
  return () => {
    const start = performance.now();
    latest ??= overview(state, logs).finally(() => {
      const took = performance.now() - start;
      if (took < 20) latest = undefined;
      else setTimeout(() => (latest = undefined), Math.min(20 * took, 15_000)).unref();
    });
    return latest;
  };
}
