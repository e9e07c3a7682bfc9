// This is the client for sign-subtree (c2sp.org/tlog-witness). It asks a policy's witnesses to sign a
// subtree.

import { CosignerError } from '../errors.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { encodeNote, encodeSignatureLines } from '../formats/note.ts';
import type { Witness } from '../formats/policy.ts';
import { encodeSignSubtree, type SubtreeClaim } from '../formats/sign-subtree.ts';
import { parseBareReply } from '../formats/subtree-reply.ts';
import type { Input } from '../formats/text.ts';
import { KeyType } from '../formats/vkey.ts';
import { verifySubtree } from '../merkle/verify.ts';
import { cosignaturesOf } from '../trust/judge.ts';
import { type Policy, witnessKey } from '../trust/policy.ts';
import type { Quorum } from '../quorum-report.ts';
import { openSubtreeLine, type SubtreeSignature } from '../trust/subtree.ts';
import { gather, type GatherOptions, type WitnessRequest } from './gather.ts';

export interface CollectedSubtree {
  /** In the policy's order, each with the name that the policy gives its witness. */
  readonly signatures: readonly (SubtreeSignature & { readonly witness: string })[];
  /** The caller must check `quorum.met`. Only ML-DSA keys count towards it. */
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
  const witnessRequest: WitnessRequest = {
    route: 'sign-subtree',
    // Current witnesses refuse a checkpoint that has any line besides that of the key that is to sign.
    eachKeyApart: true,
    async ask({ post, witnesses: [witness], allAtUrl }) {
      if (witness?.vkey?.type !== KeyType.mlDsaCosignature)
        throw new Error('only an ML-DSA key signs subtrees');
      // If this key has not cosigned, its witness may still accept the cosignatures of its other keys.
      const cosigners = cosignatures.has(witness) ? [witness] : allAtUrl;
      const signatures = cosigners.flatMap((cosigner) => cosignatures.get(cosigner) ?? []);
      if (signatures.length === 0) throw new Error('it has not cosigned the checkpoint');
      const note = encodeNote({ text: reference.text, signatures });
      const answer = await post(encodeSignSubtree({ subtree, proof }, note));
      const bare = answer.status === 200 && parseBareReply(answer.body.toString(), witness.vkey);
      return bare ? { ...answer, body: Buffer.from(encodeSignatureLines([bare])) } : answer;
    },
    keep(witness, line) {
      const signature = openSubtreeLine(line, witnessKey(witness, line.name), reference.origin, subtree);
      if (signature) found.set(witness, { ...signature, witness: witness.name });
      return signature && 0n;
    },
  };
  const quorum = await gather(policy, witnessRequest, options);
  return { signatures: policy.witnesses.flatMap((witness) => found.get(witness) ?? []), quorum };
}
