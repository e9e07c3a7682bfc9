// This file decides whether enough witnesses have signed, and reports who has and who has not.

import { CosignerError } from '../errors.ts';
import type { Member, PolicyFile, Witness } from '../formats/policy.ts';
import { quote } from '../formats/text.ts';
import type { Quorum, QuorumNode } from '../quorum-report.ts';

/**
 * What is known of one witness. It counts towards the quorum if it has a `timestamp`, which means that it has
 * signed, and no `trouble`, which is the reason why it does not count.
 */
export interface WitnessStatus {
  readonly timestamp?: bigint | undefined;
  readonly trouble?: string | undefined;
}

/** Evaluates the quorum without recursion, since groups can nest deeply enough to overflow the stack. */
export function evaluate(
  policy: Omit<PolicyFile, 'logs'>,
  statuses: ReadonlyMap<Witness, WitnessStatus>,
): Quorum {
  const met = new Set<Member>();
  for (const [witness, { timestamp, trouble }] of statuses) {
    if (timestamp !== undefined && trouble === undefined) met.add(witness);
  }
  const count = (members: readonly Member[]): number => members.filter((member) => met.has(member)).length;
  for (const group of policy.groups) if (count(group.members) >= group.threshold) met.add(group);

  const node = (member: Member, depth: number): QuorumNode => {
    const common = { name: member.name, depth, met: met.has(member) };
    if (!('members' in member)) return { kind: 'witness', ...common, ...statuses.get(member) };
    return {
      kind: 'group',
      ...common,
      threshold: member.threshold,
      count: count(member.members),
      members: member.members.length,
    };
  };
  const nodes = new Map<Member, QuorumNode>();
  const stack: [Member, number][] = policy.quorum ? [[policy.quorum, 0]] : [];
  for (let top = stack.pop(); top; top = stack.pop()) {
    const [member, depth] = top;
    nodes.set(member, node(member, depth));
    if ('members' in member) for (const inner of member.members.toReversed()) stack.push([inner, depth + 1]);
  }
  const others = policy.witnesses.filter((witness) => !nodes.has(witness)).map((witness) => node(witness, 0));
  return { met: !policy.quorum || met.has(policy.quorum), nodes: [...nodes.values()], others };
}

export function shortfall(quorum: Quorum): CosignerError {
  const [top] = quorum.nodes;
  const cause =
    top?.kind === 'group'
      ? `has ${top.count} of the ${top.threshold} that it needs`
      : 'has no cosignature that counts';
  return new CosignerError('no-quorum', `the quorum is not met: ${quote(top?.name ?? '')} ${cause}`, {
    quorum,
  });
}
