// These types report who in a quorum has signed and who has not. Both a verification's result and its error
// carry such a report.

/** One witness or group. A group's members follow it, one level deeper. */
export type QuorumNode = { readonly name: string; readonly depth: number; readonly met: boolean } & (
  | {
      readonly kind: 'witness';
      readonly timestamp?: bigint | undefined;
      readonly trouble?: string | undefined;
    }
  | { readonly kind: 'group'; readonly threshold: number; readonly count: number; readonly members: number }
);

export interface Quorum {
  readonly met: boolean;
  /** The quorum's tree, parents first. It is empty for `quorum none`. */
  readonly nodes: readonly QuorumNode[];
  /** The policy's witnesses that are no part of the quorum. */
  readonly others: readonly QuorumNode[];
}
