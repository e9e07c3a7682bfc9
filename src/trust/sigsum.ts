// This file verifies Sigsum proofs. Their tree head is a checkpoint in another form, so it is converted and
// verified as one.

import { verifierFor } from '#platform';
import { CosignerError, misconfigured, within } from '../errors.ts';
import { type SignedCheckpoint, withSignatures } from '../formats/checkpoint.ts';
import { encodeTimestamped } from '../formats/cosignature.ts';
import { sameBytes } from '../formats/encoding.ts';
import type { SignatureLine } from '../formats/note.ts';
import { refuseSigstoreBundle } from '../formats/sigstore.ts';
import { encodeLeaf, leafMessage, parseSigsumProof, type SigsumTreeHead } from '../formats/sigsum.ts';
import { parseSubmitters } from '../formats/submitters.ts';
import type { Input } from '../formats/text.ts';
import { fingerprint, KeyType, sigsumOrigin, type Vkey } from '../formats/vkey.ts';
import { leafHash } from '../merkle/tree.ts';
import { sha256 } from '../sha256.ts';
import { verifyInclusionWithPolicy, type Verified, type VerifyOptions } from './judge.ts';
import { logKeysFor, type Policy, witnessKey } from './policy.ts';

export interface Submission {
  /**
   * The submitter's Ed25519 key, as a vkey, in hex, as an OpenSSH line or in PEM. It may also be the text of a file
   * with one key on each line, of which any one may have signed.
   */
  readonly submitter: string;
  /** The 32 bytes that were submitted: as a rule, the SHA-256 of the data. */
  readonly message: Uint8Array;
}

/** Throws unless the submitter signed the message, and it is in a tree that passes `verifyCheckpoint`. */
export function verifySigsumProof(
  file: Input,
  policy: Policy,
  options: VerifyOptions & Submission,
): Verified {
  const submitters = within('the submitter', () => parseSubmitters(options.submitter), 'config');
  if (options.message.length !== 32) throw misconfigured('a Sigsum message has 32 bytes');
  refuseSigstoreBundle(file);
  const proof = parseSigsumProof(file);
  const checksum = sha256(options.message);
  const submitter = submitters.find(({ publicKey }) => fingerprint(publicKey) === proof.submitterKeyHash);
  if (!submitter) throw new CosignerError('bad-signature', 'the leaf is from another submitter');
  const fitsChecksum = !proof.shortChecksum || sameBytes(proof.shortChecksum, checksum.subarray(0, 2));
  if (
    !fitsChecksum ||
    !verifierFor('ed25519', submitter.publicKey)(leafMessage(checksum), proof.leafSignature)
  ) {
    throw new CosignerError('bad-signature', "the submitter's signature is not on this data");
  }
  const origin = sigsumOrigin(proof.logKeyHash);
  const cosigners = policy.witnesses.map((witness) => witnessKey(witness, 'sigsum.org/v1/witness'));
  const checkpoint = sigsumCheckpoint(
    proof,
    proof.logKeyHash,
    logKeysFor(policy, origin, options.origin),
    cosigners,
  );
  return verifyInclusionWithPolicy(checkpoint, policy, options, leafHash(encodeLeaf(checksum, proof)), proof);
}

/** Sigsum names a key by its hash, so only the signatures of known keys can become lines. None is verified here. */
export function sigsumCheckpoint(
  head: SigsumTreeHead,
  logKeyHash: string,
  logKeys: readonly Vkey[],
  cosigners: readonly Vkey[],
): SignedCheckpoint {
  const lineOf = (
    keys: readonly Vkey[],
    type: KeyType,
  ): ((hash: string, signature: Uint8Array) => SignatureLine[]) => {
    const known = new Map(
      keys.filter((key) => key.type === type).map((key) => [fingerprint(key.publicKey), key]),
    );
    return (hash, signature) => {
      const key = known.get(hash);
      return key ? [{ name: key.name, keyId: key.keyId, signature }] : [];
    };
  };
  const cosignature = lineOf(cosigners, KeyType.ed25519Cosignature);
  return withSignatures(
    { origin: sigsumOrigin(logKeyHash), size: head.size, root: head.root, extensions: [] },
    [
      ...lineOf(logKeys, KeyType.ed25519)(logKeyHash, head.signature),
      ...head.cosignatures.flatMap((entry) => cosignature(entry.keyHash, encodeTimestamped(entry))),
    ],
  );
}
