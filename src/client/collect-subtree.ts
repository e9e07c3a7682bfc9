// This is the client for sign-subtree (c2sp.org/tlog-witness). It asks a policy's witnesses to sign a
// subtree.

import { CosignerError } from '../errors.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { encodeTimestamped, parseTimestamped } from '../formats/cosignature.ts';
import { parseBase64 } from '../formats/encoding.ts';
import { encodeNote, encodeSignatureLines, type SignatureLine } from '../formats/note.ts';
import type { Witness } from '../formats/policy.ts';
import { encodeSignSubtree, type SubtreeClaim } from '../formats/sign-subtree.ts';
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
    async ask({ post, witnesses }) {
      const able = witnesses.filter(({ vkey }) => vkey?.type === KeyType.mlDsaCosignature);
      if (able.length === 0) throw new Error('only an ML-DSA key signs subtrees');
      // transparency-dev/witness refuses a checkpoint that has any line besides its ML-DSA one.
      const cosigners = able.some((witness) => cosignatures.has(witness)) ? able : witnesses;
      const signatures = cosigners.flatMap((witness) => cosignatures.get(witness) ?? []);
      if (signatures.length === 0) throw new Error('it has not cosigned the checkpoint');
      const note = encodeNote({ text: reference.text, signatures });
      const answer = await post(encodeSignSubtree({ subtree, proof }, note));
      return answer.status === 200 ? { ...answer, body: asLines(answer.body, signatures) } : answer;
    },
    keep(witness, line) {
      // A certificate carries the signature without its time, so the time must be zero.
      if (parseTimestamped(line.signature)?.timestamp !== 0n) return undefined;
      const signature = openSubtreeLine(line, witnessKey(witness, line.name), reference.origin, subtree);
      if (signature) found.set(witness, { ...signature, witness: witness.name });
      return signature && 0n;
    },
  };
  const quorum = await gather(policy, witnessRequest, options);
  return { signatures: policy.witnesses.flatMap((witness) => found.get(witness) ?? []), quorum };
}

/**
 * transparency-dev/witness answers with a bare base64 signature that names no key. This turns it into one
 * signature line for each key in `sent`, since one of them made it.
 */
function asLines(body: Buffer, sent: readonly SignatureLine[]): Buffer {
  const bare = /^[A-Za-z0-9+/]{3227}=\n$/.exec(body.toString())?.[0];
  if (bare === undefined) return body;
  const signature = encodeTimestamped({ timestamp: 0n, signature: parseBase64(bare.trimEnd(), 'the reply') });
  return Buffer.from(encodeSignatureLines(sent.map((line) => ({ ...line, signature }))));
}
