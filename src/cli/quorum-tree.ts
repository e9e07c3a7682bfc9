// Formats a quorum as an indented tree that shows which witnesses and groups have signed.

import { formatTime } from '../formats/time.ts';
import type { Quorum, QuorumNode } from '../quorum-report.ts';

/** Deeper levels print their depth instead of indenting further, so that the output grows only linearly. */
const MAX_INDENT = 24;

export function quorumTree({ nodes, others }: Quorum): string[] {
  const outside = others.map((node) => `${line(node)} (not in the quorum)`);
  return [...(nodes.length > 0 ? nodes.map(line) : ['no quorum is required']), ...outside];
}

function line(node: QuorumNode): string {
  const indent =
    '  '.repeat(Math.min(node.depth, MAX_INDENT)) + (node.depth > MAX_INDENT ? `(${node.depth}) ` : '');
  return `${indent}${node.met ? '✓' : '✗'} ${node.name}: ${account(node)}`;
}

function account(node: QuorumNode): string {
  if (node.kind === 'group')
    return `${node.count} of ${node.members}, needs ${node.threshold}${node.met ? '' : ', falls short'}`;
  const { timestamp, trouble } = node;
  if (timestamp === undefined) return trouble ?? 'missing';
  const signed = timestamp === 0n ? 'signed' : `signed ${formatTime(timestamp)}`;
  return trouble === undefined ? signed : `${signed}, but ${trouble}`;
}
