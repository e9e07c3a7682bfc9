// Which of our keys may sign a subtree.

import { CosignerError, malformed } from '../errors.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import type { SubtreeClaim } from '../formats/sign-subtree.ts';
import { KeyType } from '../formats/vkey.ts';
import { isSubtree, sameTree, type Tree } from '../merkle/tree.ts';
import { verifySubtree } from '../merkle/verify.ts';
import { verifiedLines } from '../trust/open.ts';
import type { OwnKey } from './keys.ts';

type Request = SubtreeClaim & { readonly checkpoint: SignedCheckpoint };

export function signsSubtrees(key: OwnKey): boolean {
  return key.type === KeyType.mlDsaCosignature;
}

export function checkRange({ subtree, checkpoint }: Request): void {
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

/** Those of `keys` that have signed the reference checkpoint. Throws if none has. */
export function vouchingKeys({ checkpoint }: Request, keys: readonly OwnKey[]): OwnKey[] {
  const lines = verifiedLines(checkpoint, keys);
  if (lines.length === 0)
    throw new CosignerError('bad-signature', 'this cosigner has not signed the checkpoint');
  return keys.filter((key) => lines.some((line) => line.key === key));
}

/**
 * An ML-DSA key believes its own signature, or the state. If our Ed25519 signature were enough, whoever broke
 * Ed25519 could obtain post-quantum signatures on any tree.
 */
export function subtreeSigners(
  request: Request,
  keys: readonly OwnKey[],
  vouching: readonly OwnKey[],
  stored: Tree,
): OwnKey[] {
  const { subtree, checkpoint, proof } = request;
  const isStored = sameTree(checkpoint, stored);
  const signers = (isStored ? keys : vouching).filter(signsSubtrees);
  if (signers.length === 0) {
    throw new CosignerError(
      'bad-signature',
      "a checkpoint other than the latest must carry this cosigner's ML-DSA signature",
    );
  }
  if (!verifySubtree(subtree, checkpoint, proof)) {
    throw new CosignerError('inconsistent', 'the subtree consistency proof does not verify');
  }
  if (!isStored && checkpoint.size >= stored.size) {
    throw new CosignerError(
      'held',
      'our key signed this checkpoint, but our state does not know it. Run "cosigner doctor"',
    );
  }
  return signers;
}
