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

/** No origin has a line break, so the name of a mirror's pending head is never a log's. */
const PENDING = '\npending';

export function pendingOf(log: { readonly origin: string }): Required<LogName> {
  const origin = log.origin + PENDING;
  return { origin, hash: originHash(origin) };
}

export function isPending({ origin }: Pick<Head, 'origin'>): boolean {
  return origin.endsWith(PENDING);
}

// `Head.released` usually names the recovery that the log has been released from. Two kinds of mark in it hold this
// log alone. They share that field so that a store which was written for release 1.0.0 keeps them too.

/** The mark for a log whose trees in the state and in the ledger cannot both be right. */
export const CONFLICT = 'conflict';

/** The mark for a log whose state lacks a tree of this size that we have cosigned. It keeps what the field had. */
export function forgottenMark(size: bigint, released = ''): string {
  return `forgotten ${size} ${released}`;
}

type Marked = Pick<Head, 'released'> | undefined;

/** Takes that mark apart. Without one, the forgotten size is 0. */
export function readHold(head: Marked): { forgottenSize: bigint; released: string | undefined } {
  const [, size = 0, released = head?.released] = /^forgotten (\d+) (.*)$/.exec(head?.released ?? '') ?? [];
  return { forgottenSize: BigInt(size), released };
}

export function isHeldAlone(head: Marked): boolean {
  return head?.released === CONFLICT || readHold(head).forgottenSize > 0n;
}

export function isHeld({ hold }: Identity, head: Marked): boolean {
  return isHeldAlone(head) || (hold !== undefined && head?.released !== hold);
}

export function heldError(head: Marked): CosignerError {
  const reason =
    head?.released === CONFLICT
      ? 'because the state and the ledger disagreed about it'
      : isHeldAlone(head)
        ? `because our cosignature on size ${readHold(head).forgottenSize} was forgotten`
        : 'after a recovery';
  const until = 'until the operator runs "cosigner state recover FILE" or "cosigner state release"';
  return new CosignerError('held', `this log is held ${reason}, ${until}`);
}

/** A sound head is the one that was asked for, and agrees with its own note. */
export function isSound(head: Head, log: LogName): boolean {
  const { origin, size, root, note } = head;
  if (log.origin === undefined ? originHash(origin) !== log.hash : origin !== log.origin) return false;
  if (size < 0n || root.length !== 32 || (size === 0n && !sameTree(head, EMPTY_TREE))) return false;
  const ofLog = isPending(head) ? origin.slice(0, -PENDING.length) : origin;
  return note?.startsWith(encodeCheckpoint({ origin: ofLog, size, root, extensions: [] })) ?? true;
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
