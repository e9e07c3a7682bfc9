// What happens when we come across our own cosignature on a tree that the state does not know. All of it is pure.

import { base64 } from '../formats/encoding.ts';
import { EMPTY_TREE, sameTree, type Tree } from '../merkle/tree.ts';
import type { Head, Identity, Rows } from '../store/store.ts';
import { logNamed, orEmpty } from './head.ts';
import type { Step, Steps } from './journal.ts';

/** A tree that we are known to have cosigned. */
export interface Found extends Tree {
  readonly origin: string;
  /** The cosignature's time in seconds, or zero if it has none. */
  readonly time: bigint;
  readonly note?: string | undefined;
  /** The IDs of our keys that signed it, if it came with their signatures. */
  readonly keys?: readonly string[];
  /** Only a tree that its log has signed can become the head. Any other just holds the log. */
  readonly isLogSigned: boolean;
}

/** Whether a state with this head cannot have signed this tree. The empty tree commits us to nothing. */
export function isBeyond(tree: Tree, head: Head | undefined): boolean {
  const stored = head ?? EMPTY_TREE;
  return tree.size > 0n && tree.size >= stored.size && !sameTree(tree, stored);
}

/** Whether our cosignature on this tree would be news. That a disputed log's tree has left is news too. */
export function isNews(tree: Tree, head: Head | undefined): boolean {
  return isBeyond(tree, head) || (head?.hold?.kind === 'disputed' && tree.size > head.hold.size);
}

/** The step by which the state takes note of the cosignature, unless it knows of it already. */
export function remember(identity: Identity, head: Head | undefined, found: Found): Step | undefined {
  if (!isNews(found, head)) return undefined;
  const { origin, size, root, note } = found;
  const stored = orEmpty(head, origin);
  const step = (to: Partial<Head>, next?: Identity): Step => ({
    kind: 'forgotten',
    detail: {
      found: { size: String(size), root: base64(root) },
      keys: found.keys,
      over: String(stored.size),
      halts: next !== undefined,
    },
    head: { log: logNamed(origin), from: head, to: { ...stored, ...to } },
    identity: next,
  });
  if (size < stored.size) return step({ hold: { kind: 'disputed', size } });

  const becomesHead = found.isLogSigned && (size > stored.size || head?.hold?.kind === 'disputed');
  // A recovery explains the loss of what was signed before it, and of a cosignature that has no time.
  const isExplained = found.time < (identity.recoveredAt ?? 0);
  const halts = isBeyond(found, head) && !identity.halt && !isExplained;
  // Each size has its effect once, or a stranger could replay it to hold the log again after every release.
  if (!becomesHead && size <= (head?.met ?? 0n)) return undefined;
  // A disputed tree that stays the head may still never have left, so only the floor of the dispute rises.
  const isDisputed = head?.hold?.kind === 'disputed' && !becomesHead && !sameTree(found, stored);
  const most = head?.hold && head.hold.size > size ? head.hold : { size, root };
  return step(
    {
      hold: isDisputed ? { kind: 'disputed', size: most.size } : { ...most, kind: 'forgotten' },
      ...(becomesHead
        ? { size, root, note, time: found.time > stored.time ? found.time : stored.time }
        : { met: size }),
    },
    halts ? { ...identity, halt: { kind: 'forgotten', origin, size: String(size) } } : undefined,
  );
}

/** The steps by which a copy takes note of all these cosignatures. */
export function rememberAll(found: readonly Found[], nowMs: number): Steps {
  const decide = ({ header, heads }: Rows): Step[] => {
    let identity = header?.identity;
    return found.flatMap((each) => {
      const step = identity && remember(identity, heads.get(logNamed(each.origin).hash), each);
      identity = step?.identity ?? identity;
      return step ?? [];
    });
  };
  return { heads: found.map(({ origin }) => logNamed(origin).hash), nowMs, decide };
}

/** The cosignature for which this head is held, so that it can be remembered again if the head is replaced. */
export function reasonOfHold(head: Head): Found[] {
  if (head.hold?.kind !== 'forgotten') return [];
  const { size, root = new Uint8Array(32) } = head.hold;
  return [{ ...head, size, root, isLogSigned: sameTree(head, { size, root }) }];
}
