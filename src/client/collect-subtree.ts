// The asking side of sign-subtree.

import { CosignerError } from '../errors.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { parseTimestamped } from '../formats/cosignature.ts';
import { encodeNote } from '../formats/note.ts';
import type { Witness } from '../formats/policy.ts';
import { encodeSignSubtree, type SubtreeClaim } from '../formats/sign-subtree.ts';
import type { Input } from '../formats/text.ts';
import { KeyType } from '../formats/vkey.ts';
import { verifySubtree } from '../merkle/verify.ts';
import { cosignaturesOf } from '../trust/judge.ts';
import { type Policy, witnessKey } from '../trust/policy.ts';
import type { Quorum } from '../trust/quorum.ts';
import { openSubtreeLine, type SubtreeSignature } from '../trust/subtree.ts';
import { type Errand, gather, type GatherOptions } from './gather.ts';

export interface CollectedSubtree {
  /** In the policy's order, each with the name that the policy gives its witness. */
  readonly signatures: readonly (SubtreeSignature & { readonly witness: string })[];
  /** Check `quorum.met`. Only ML-DSA keys can count. */
  readonly quorum: Quorum;
}

/** Asks the witnesses that have cosigned `checkpoint` to sign one of its subtrees. `Tiles.subtree` gives the claim. */
export async function collectSubtree(
  checkpoint: Input,
  policy: Policy,
  options: GatherOptions & SubtreeClaim,
): Promise<CollectedSubtree> {
  const reference = parseSignedCheckpoint(checkpoint);
  const { subtree, proof } = options;
  if (!verifySubtree(subtree, reference, proof))
    throw new CosignerError('inconsistent', 'the subtree consistency proof does not verify');
  const cosignatures = cosignaturesOf(reference, policy.witnesses);
  const found = new Map<Witness, SubtreeSignature & { witness: string }>();
  const errand: Errand = {
    route: 'sign-subtree',
    ask({ post, witnesses }) {
      if (!witnesses.some(({ vkey }) => vkey?.type === KeyType.mlDsaCosignature))
        throw new Error('only an ML-DSA key signs subtrees');
      const signatures = witnesses.flatMap((witness) => cosignatures.get(witness) ?? []);
      if (signatures.length === 0) throw new Error('it has not cosigned the checkpoint');
      return post(encodeSignSubtree({ subtree, proof }, encodeNote({ text: reference.text, signatures })));
    },
    keep(witness, line) {
      // A certificate carries the signature without its time, so the time must be zero.
      if (parseTimestamped(line.signature)?.timestamp !== 0n) return undefined;
      const signature = openSubtreeLine(line, witnessKey(witness, line.name), reference.origin, subtree);
      if (signature) found.set(witness, { ...signature, witness: witness.name });
      return signature && 0n;
    },
  };
  const quorum = await gather(policy, errand, options);
  return { signatures: policy.witnesses.flatMap((witness) => found.get(witness) ?? []), quorum };
}
