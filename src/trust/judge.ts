// This file verifies a checkpoint or an inclusion proof against a policy: the log's signature, the quorum and
// the age.

import { CosignerError, misconfigured } from '../errors.ts';
import { parseSignedCheckpoint, type SignedCheckpoint } from '../formats/checkpoint.ts';
import type { Witness } from '../formats/policy.ts';
import { refuseSigstoreBundle } from '../formats/sigstore.ts';
import type { Input } from '../formats/text.ts';
import { type Inclusion, parseTlogProof } from '../formats/tlog-proof.ts';
import { keyLabel } from '../formats/vkey.ts';
import { EMPTY_TREE, leafHash, sameTree, type Tree } from '../merkle/tree.ts';
import { verifyInclusion } from '../merkle/verify.ts';
import { logSignatures, type VerifiedLine, verifiedLines } from './open.ts';
import { claimedKeys, logKeysFor, type Policy } from './policy.ts';
import { evaluate, shortfall, type WitnessStatus } from './quorum.ts';
import type { Quorum } from '../quorum-report.ts';

export interface VerifyOptions {
  /** The origin that the checkpoint must have. If one log is trusted, it may differ from that key's name. */
  readonly origin?: string | undefined;
  /** Count only cosignatures that are at most this old. Under `quorum none`, the log's own must be. */
  readonly maxAgeSeconds?: number | undefined;
  /** For `maxAgeSeconds`: the time in milliseconds, by default `Date.now()`. */
  readonly now?: number | undefined;
}

/** A tree that its log has signed, and that meets the quorum. */
export interface Verified extends Tree {
  readonly origin: string;
  /** The extension lines, if a signature of the log covers them. */
  readonly extensions: readonly string[];
  /** The log's keys that have signed, as `name+id`. */
  readonly signedBy: readonly string[];
  readonly quorum: Quorum;
  /** For a proof: the leaf's index. */
  readonly index?: bigint;
  /** Data that came with the input but is not authenticated, so anyone could have written it. */
  readonly unauthenticated: {
    readonly extensions: readonly string[];
    readonly extra?: Uint8Array | undefined;
  };
}

/** The log entry or its hash. A function is handed the proof's index and `extra` data, and gives the entry. */
export type Leaf =
  | { readonly leaf: Uint8Array | ((proof: Omit<Inclusion, 'proof'>) => Uint8Array) }
  | { readonly leafHash: Uint8Array };

/** A timestamp further ahead of our clock than this is not accepted as evidence of age. */
const FUTURE_SECONDS = 300;

/** Throws unless a trusted log has signed the checkpoint and the quorum has cosigned it. */
export function verifyCheckpoint(checkpoint: Input, policy: Policy, options: VerifyOptions = {}): Verified {
  refuseSigstoreBundle(checkpoint);
  return verifyWithPolicy(parseSignedCheckpoint(checkpoint), policy, options);
}

/** Throws unless the `.tlog-proof` shows the leaf in a checkpoint that passes `verifyCheckpoint`. */
export function verifyProof(file: Input, policy: Policy, options: VerifyOptions & Leaf): Verified {
  refuseSigstoreBundle(file);
  const { checkpoint, index, proof, extra } = parseTlogProof(file);
  const { leaf, leafHash: stated } = options as Partial<
    Extract<Leaf, { leaf: unknown }> & { leafHash: Uint8Array }
  >;
  const hash =
    leaf === undefined ? stated : leafHash(typeof leaf === 'function' ? leaf({ index, extra }) : leaf);
  if (!hash || (leaf !== undefined && stated))
    throw misconfigured('a proof needs either its leaf or its leaf hash');
  if (hash.length !== 32) throw misconfigured('a leaf hash has 32 bytes');
  return verifyInclusionWithPolicy(checkpoint, policy, options, hash, { index, proof, extra });
}

export function verifyInclusionWithPolicy(
  checkpoint: SignedCheckpoint,
  policy: Policy,
  options: VerifyOptions,
  hash: Uint8Array,
  { index, proof, extra }: Inclusion,
): Verified {
  if (!verifyInclusion(index, hash, checkpoint, proof)) {
    throw new CosignerError(
      'inconsistent',
      `the proof does not show this leaf at index ${index} of the checkpoint's tree`,
    );
  }
  const verified = verifyWithPolicy(checkpoint, policy, options);
  return { ...verified, index, unauthenticated: { ...verified.unauthenticated, extra } };
}

/** Returns one line for each witness that has signed. It throws if any line of a witness does not verify. */
export function cosignaturesOf(
  checkpoint: SignedCheckpoint,
  witnesses: readonly Witness[],
): Map<Witness, VerifiedLine> {
  const claimed = claimedKeys(witnesses, checkpoint.signatures);
  return new Map(
    verifiedLines(checkpoint, [...claimed.keys()]).map((line) => [claimed.get(line.key) as Witness, line]),
  );
}

function verifyWithPolicy(checkpoint: SignedCheckpoint, policy: Policy, options: VerifyOptions): Verified {
  const { origin, size, root, extensions } = checkpoint;
  const signatures = logSignatures(checkpoint, logKeysFor(policy, origin, options.origin));
  if (size === 0n && !sameTree(checkpoint, EMPTY_TREE))
    throw new CosignerError('inconsistent', 'the checkpoint has size 0, but not the root of the empty tree');
  const statuses = new Map<Witness, WitnessStatus>();
  for (const [witness, { timestamp }] of cosignaturesOf(checkpoint, policy.witnesses)) {
    statuses.set(witness, { timestamp, trouble: ageProblem(timestamp, options) });
  }
  const quorum = evaluate(policy, statuses);
  if (!quorum.met) throw shortfall(quorum);
  const ageProblems = signatures.map(({ timestamp }) => ageProblem(timestamp, options));
  if (!policy.quorum && !ageProblems.includes(undefined)) {
    throw new CosignerError(
      'no-quorum',
      `no witness is required to show the age, and the log's signature ${ageProblems[0] ?? ''}`,
      { quorum },
    );
  }
  const covered = signatures.some(({ key }) => key.coversExtensions);
  return {
    origin,
    size,
    root,
    extensions: covered ? extensions : [],
    signedBy: signatures.map(keyLabel),
    quorum,
    unauthenticated: { extensions: covered ? [] : extensions },
  };
}

function ageProblem(
  timestamp: bigint,
  { maxAgeSeconds, now = Date.now() }: VerifyOptions,
): string | undefined {
  if (maxAgeSeconds === undefined) return undefined;
  if (timestamp === 0n) return 'has no time';
  const age = Math.floor(now / 1000) - Number(timestamp);
  if (age < -FUTURE_SECONDS) return 'is from the future';
  return age <= maxAgeSeconds ? undefined : 'is too old';
}
