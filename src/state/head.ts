// The head of one log: when it is sound, when it is held, and what replaces it.

import { CosignerError } from '../errors.ts';
import { encodeCheckpoint, originHash } from '../formats/checkpoint.ts';
import { EMPTY_TREE, sameTree } from '../merkle/tree.ts';
import type { Head, Identity } from '../store/store.ts';

/** Names a log by the hash of its origin. A monitor's request gives only the hash. */
export interface LogName {
  readonly origin?: string;
  readonly hash: string;
}

// Two kinds of value of `Head.released` hold one log. They share that field with the holds of a recovery, so that a
// store which was written for release 1.0.0 keeps them too.

/** The state and the ledger had trees that cannot both be right. */
export const CONFLICT = 'conflict';

/** A request carried our cosignature on a tree of this size, which the state does not know. */
export function forgottenMark(size: bigint, { hold = '' }: Identity): string {
  return `forgotten ${size} ${hold}`;
}

/** The size in such a mark, and the recovery's hold that the log had been released from by then. */
export function forgottenIn(released: string | undefined): { size: bigint; released: string } | undefined {
  const [, size, hold = ''] = /^forgotten (\d+) (.*)$/.exec(released ?? '') ?? [];
  return size === undefined ? undefined : { size: BigInt(size), released: hold };
}

export function isHeldAlone(head: Pick<Head, 'released'> | undefined): boolean {
  return head?.released === CONFLICT || forgottenIn(head?.released) !== undefined;
}

export function isHeld({ hold }: Identity, head: Head | undefined): boolean {
  return isHeldAlone(head) || (hold !== undefined && head?.released !== hold);
}

export function heldError(released: string | undefined): CosignerError {
  const reason =
    released === CONFLICT
      ? 'because the state and the ledger disagreed about it'
      : forgottenIn(released)
        ? 'because a cosignature of ours was forgotten'
        : 'after a recovery';
  const until = 'until the operator runs "cosigner state recover FILE" or "cosigner state release"';
  return new CosignerError('held', `this log is held ${reason}, ${until}`);
}

/** A sound head is the one that was asked for, and agrees with its own note. */
export function isSound(head: Head, log: LogName): boolean {
  const { origin, size, root, note } = head;
  if (log.origin === undefined ? originHash(origin) !== log.hash : origin !== log.origin) return false;
  if (size < 0n || root.length !== 32 || (size === 0n && !sameTree(head, EMPTY_TREE))) return false;
  return note?.startsWith(encodeCheckpoint({ origin, size, root, extensions: [] })) ?? true;
}

export function sameHead(a: Head | undefined, b: Head | undefined): boolean {
  if (!a || !b) return a === b;
  return (
    a.revision === b.revision &&
    a.origin === b.origin &&
    sameTree(a, b) &&
    a.time === b.time &&
    a.released === b.released &&
    a.note === b.note
  );
}

/** What replaces `head`. The log stays held or released as it was, unless `fields` has the key `released`. */
export function nextHead(head: Head | undefined, fields: Omit<Head, 'revision'>): Head {
  const { origin, size, root, time, note, released } = { released: head?.released, ...fields };
  return { origin, size, root, time, note, released, revision: (head?.revision ?? 0) + 1 };
}

/** What replaces `head` to hold or release its log. A log without a head gets the empty tree. */
export function withRelease(head: Head | undefined, origin: string, released: string | undefined): Head {
  return nextHead(head, { ...(head ?? { origin, ...EMPTY_TREE, time: 0n }), released });
}
