// The only function that signs a subtree. See c2sp.org/tlog-witness.
//
// A subtree is signed only inside a tree that we have signed already. It therefore commits us to nothing new, and
// nothing has to be written.

import { CosignerError, malformed } from '../errors.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import type { SignatureLine } from '../formats/note.ts';
import type { SubtreeClaim } from '../formats/sign-subtree.ts';
import { KeyType } from '../formats/vkey.ts';
import { EMPTY_TREE, isSubtree, sameTree } from '../merkle/tree.ts';
import { verifySubtree } from '../merkle/verify.ts';
import { isBeyond } from '../state/forgotten.ts';
import { verifiedLines } from '../trust/open.ts';
import { type Context, readHeadFor } from './context.ts';
import { keysFor, type OwnKey } from './keys.ts';
import type { Log } from './log.ts';

type SubtreeRequest = SubtreeClaim & { readonly checkpoint: SignedCheckpoint };

export async function signSubtree(
  context: Context,
  log: Log,
  request: SubtreeRequest,
): Promise<SignatureLine[]> {
  const { checkpoint, subtree, proof } = request;
  const keys = keysFor(log, context.keys);

  // Check that we have signed the reference checkpoint, that the state remembers it, and that it holds the subtree.
  const cosigners = keysThatSigned(checkpoint, keys);
  const { head } = await readHeadFor(context, log, checkpoint);
  if (isBeyond(checkpoint, head))
    throw new CosignerError('inconsistent', 'the checkpoint is not of the tree that this cosigner follows');
  const signers = subtreeSigners(sameTree(checkpoint, head ?? EMPTY_TREE) ? keys : cosigners);
  if (!verifySubtree(subtree, checkpoint, proof))
    throw new CosignerError('inconsistent', 'the subtree consistency proof does not verify');

  // Sign. The signers may take a while, so the anchor is asked once more before the reply.
  const lines = await context.signWithEach(signers, (key) => key.signSubtree(log.origin, subtree));
  await context.confirmAnchor();

  return lines;
}

export function signsSubtrees(key: OwnKey): boolean {
  return key.type === KeyType.mlDsaCosignature;
}

export function checkRange({ subtree, checkpoint }: SubtreeRequest): void {
  const range = `[${subtree.start}, ${subtree.end})`;
  if (subtree.start >= subtree.end) throw malformed(`the range ${range} is empty`);
  if (!isSubtree(subtree)) {
    throw malformed(
      `${range} is not a subtree: its start must be a multiple of its size, rounded up to a power of two`,
    );
  }
  if (subtree.end > checkpoint.size)
    throw malformed(`${range} ends beyond the checkpoint's size ${checkpoint.size}`);
}

/** Throws if none of the keys has signed the checkpoint, or if a line under one of them does not verify. */
function keysThatSigned(checkpoint: SignedCheckpoint, keys: readonly OwnKey[]): OwnKey[] {
  const lines = verifiedLines(checkpoint, keys);
  if (lines.length === 0)
    throw new CosignerError('bad-signature', 'this cosigner has not signed the checkpoint');
  return keys.filter((key) => lines.some((line) => line.key === key));
}

/**
 * An ML-DSA key signs inside the stored tree, or inside an earlier one that it has signed itself. If our Ed25519
 * signature were enough, whoever broke Ed25519 could obtain post-quantum signatures on any tree.
 */
function subtreeSigners(convinced: readonly OwnKey[]): OwnKey[] {
  const signers = convinced.filter(signsSubtrees);
  if (signers.length > 0) return signers;
  throw new CosignerError(
    'bad-signature',
    "a checkpoint other than the latest must carry this cosigner's ML-DSA signature",
  );
}
