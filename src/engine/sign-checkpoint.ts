// The only function that signs a checkpoint, and the rule that a witness exists for: a new tree must extend the last
// one that we signed. See c2sp.org/tlog-witness.
//
// Its safety needs no lock. If two requests read one head, both may sign, but only one commit succeeds, and the other
// request's signatures never leave this function.

import { CosignerError, malformed } from '../errors.ts';
import type { Growth } from '../formats/add-checkpoint.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import { keyIdHex } from '../formats/vkey.ts';
import { EMPTY_TREE, sameTree, type Tree } from '../merkle/tree.ts';
import { verifyConsistency } from '../merkle/verify.ts';
import type { VerifiedCheckpoint } from '../trust/open.ts';
import { timestamp } from './clock.ts';
import { type Context, readHeadFor } from './context.ts';
import { cosigned, type Signed } from './cosigned.ts';
import { keysFor } from './keys.ts';
import type { Log } from './log.ts';
import type { OwnLog } from './logs.ts';

/** A checkpoint, with the old size that the caller claims and the proof from there. */
export type CheckpointRequest = Growth & {
  /** The checkpoint with all the signature lines that it came with. */
  readonly offered: SignedCheckpoint;
} & (
    | { readonly log: Log; readonly checkpoint: VerifiedCheckpoint }
    // An own log is one whose key we keep. Its checkpoints have no signature yet, and only local callers can send one.
    | { readonly log: OwnLog; readonly checkpoint: SignedCheckpoint }
  );

/** Gives false if another request has changed the head meanwhile. The caller may then try again from the start. */
export async function signCheckpoint(context: Context, request: CheckpointRequest): Promise<Signed | false> {
  const { log, checkpoint } = request;
  const { origin, size, root } = checkpoint;

  // Check that the new tree extends the stored one, and that time does not run backwards.
  const view = await readHeadFor(context, log, request.offered, request.oldSize);
  checkGrowth(view.head ?? EMPTY_TREE, checkpoint, request);
  const time = timestamp(context.clock, view.head?.time ?? 0n);

  // Sign with every key. The signatures stay in this function until the commit has succeeded.
  const keys = keysFor(log, context.keys);
  const lines = await context.signWithEach(keys, (key) => key.signCheckpoint(checkpoint, time));
  const reply = cosigned(checkpoint, time, lines);

  // Append to the journal, but only if the head that was checked is still the stored one. Then confirm with the anchor.
  const index = await context.commit(view, {
    kind: view.head?.note !== undefined && sameTree(view.head, checkpoint) ? 'repeated' : 'signed',
    time: Number(time),
    detail: { keys: keys.map(keyIdHex) },
    head: { log, from: view.head, to: { origin, size, root, time, note: reply.note } },
  });
  if (index === false) return false;
  await context.confirmAnchor();

  return Object.assign(reply, { index });
}

/** Throws unless the caller knows the stored size, and its proof shows that `tree` extends the stored tree. */
export function checkGrowth(stored: Tree, tree: Tree, { oldSize, proof }: Growth): void {
  if (oldSize > tree.size)
    throw malformed(`the old size ${oldSize} is above the checkpoint's size ${tree.size}`);
  if (oldSize !== stored.size) {
    throw new CosignerError('conflict', `the stored size is ${stored.size}, not ${oldSize}`, {
      size: stored.size,
    });
  }
  if (!verifyConsistency(stored, tree, proof))
    throw new CosignerError('inconsistent', describeFault(stored, tree));
}

function describeFault(stored: Tree, tree: Tree): string {
  if (tree.size === 0n && !sameTree(tree, EMPTY_TREE))
    return "a tree of size 0 must have the empty tree's root";
  if (stored.size === 0n) return 'the proof must be empty when the old size is 0';
  if (sameTree(stored, tree)) return 'the proof must be empty when the size is unchanged';
  if (stored.size === tree.size)
    return `the root differs from the one signed for size ${tree.size}: this is a fork`;
  return `the consistency proof from size ${stored.size} to ${tree.size} does not verify`;
}
