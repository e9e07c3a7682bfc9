// The head of one log: when it is sound, and when it is held.

import { encodeCheckpoint, originHash } from '../formats/checkpoint.ts';
import { EMPTY_TREE, sameTree } from '../merkle/tree.ts';
import { headKey } from '../store/rows.ts';
import type { Head, Identity } from '../store/store.ts';

/** Names a head by its key, which for a log is the hash of its origin. A monitor's request gives only that. */
export interface LogName {
  readonly origin?: string;
  readonly pending?: true | undefined;
  readonly hash: string;
}

export function logNamed(origin: string): LogName & { origin: string } {
  return { origin, hash: originHash(origin) };
}

/** Names a mirror's pending head for this log. */
export function pendingOf({ origin }: { readonly origin: string }): LogName {
  return { origin, pending: true, hash: headKey({ origin, pending: true }) };
}

export function isHeld({ hold }: Identity, head: Head | undefined): boolean {
  return head?.hold !== undefined || (hold !== undefined && head?.released !== hold);
}

/** A sound head is the one that was asked for, and agrees with its own note. */
export function isSound(head: Head, log: LogName): boolean {
  const { origin, pending, size, root, note } = head;
  if (
    log.origin === undefined ? headKey(head) !== log.hash : origin !== log.origin || pending !== log.pending
  )
    return false;
  if (size < 0n || root.length !== 32 || (size === 0n && !sameTree(head, EMPTY_TREE))) return false;
  return note?.startsWith(encodeCheckpoint({ origin, size, root, extensions: [] })) ?? true;
}

/** The head as it is, or the empty tree for a log that has none, for a step that only holds or releases the log. */
export function orEmpty(
  head: Head | undefined,
  origin: string,
): Pick<Head, 'origin' | 'size' | 'root' | 'time'> {
  return head ?? { origin, ...EMPTY_TREE, time: 0n };
}
