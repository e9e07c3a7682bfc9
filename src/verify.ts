// This is the entry point `tlog-cosigner/verify`. It exports everything that needs no private key, loads no
// native addon and does no I/O. It also runs in a browser, so what it imports takes `Buffer` from 'buffer' and
// cryptography from '#platform'.

export { CosignerError, type ErrorCode } from './errors.ts';
export type { Subtree } from './formats/cosignature.ts';
export { type NodeAt, subtreeHash, subtreeInclusionProof, subtreeProof } from './merkle/build.ts';
export { coveringSubtrees } from './merkle/cover.ts';
export { isSubtree, leafHash, type Range, type Tree } from './merkle/tree.ts';
export {
  verifyConsistency,
  verifyInclusion,
  verifySubtree,
  verifySubtreeInclusion,
} from './merkle/verify.ts';
export { type SubtreeSignature, verifySubtreeSignature } from './trust/subtree.ts';
export type { SubtreeClaim } from './formats/sign-subtree.ts';
export { checkpointToSth, convertKey, type ConvertOptions, sthToCheckpoint } from './trust/convert.ts';
export { inspect, type Inspection } from './trust/inspect.ts';
export {
  type Leaf,
  type Verified,
  verifyCheckpoint,
  type VerifyOptions,
  verifyProof,
} from './trust/judge.ts';
export { Policy } from './trust/policy.ts';
export type { Quorum, QuorumNode } from './quorum-report.ts';
export { type Submission, verifySigsumProof } from './trust/sigsum.ts';
