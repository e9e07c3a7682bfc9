// What happens when someone shows us our own cosignature on a tree that the state does not know.

import { quote } from '../formats/text.ts';
import { EMPTY_TREE, sameTree, type Tree } from '../merkle/tree.ts';
import type { Head } from '../store/store.ts';
import { forgottenMark, heldError, isHeld, readHold, withRelease } from './head.ts';
import { haltedError } from './identity.ts';
import { untilSwapped } from './retry.ts';
import type { State } from './state.ts';

/** Whether a state with this head cannot have signed this tree. The empty tree commits us to nothing. */
export function isBeyond(tree: Tree, head: Head | undefined): boolean {
  const stored = head ?? EMPTY_TREE;
  return tree.size > 0n && tree.size >= stored.size && !sameTree(tree, stored);
}

/**
 * Takes a tree that we have signed. It resolves only if the state is halted already, or if a fresh read shows that the
 * state knows the tree after all. Otherwise it halts the state or holds the log, and throws.
 */
export async function checkRemembered(
  state: State,
  log: { origin: string; hash: string },
  signed: Tree,
): Promise<void> {
  const { origin, hash } = log;
  await untilSwapped(async () => {
    const { header, head } = await state.read(log);
    const { identity } = header;
    if (identity.halt !== undefined || !isBeyond(signed, head)) return true;
    const finding = `it has forgotten that it signed size ${signed.size} of ${quote(origin)}`;
    // After a recovery it is known that signatures were forgotten, and a replay of one must not stop the other logs.
    const holdsLog = identity.everHeld === true || isHeld(identity, head);
    const { forgottenSize, released } = readHold(head);
    // The mark keeps the size through a recovery, so that no older checkpoint ends the hold.
    const mark = forgottenMark(signed.size, released);
    if (signed.size > forgottenSize) {
      const heads = new Map([[hash, withRelease(head, origin, mark)]]);
      const halted = holdsLog ? undefined : { ...identity, halt: finding, revision: identity.revision + 1 };
      if (!(await state.commit(header, { heads, identity: halted }))) return false;
      state.replicas.report({ kind: 'forgotten', origin, size: signed.size });
    }
    throw holdsLog ? heldError({ released: mark }) : haltedError(finding);
  });
}
