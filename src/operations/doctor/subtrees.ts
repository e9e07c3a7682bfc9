// Checks, for `doctor`, that today's clients can read our sign-subtree replies.

import type { Config } from '../../config/load.ts';
import { type Finding, ok, warn } from './finding.ts';

/** A config that says "lines" has made its choice, and so gets the advice without a warning. */
export function examineSubtreeReply({ keys, subtreeReply }: Config): Finding[] {
  if (!keys.some(({ algorithm }) => algorithm === 'ml-dsa-44')) return [];
  if (subtreeReply === 'bare')
    return [ok('subtrees', 'a request with one signature line gets a bare signature')];
  const advice =
    'sign-subtree replies with signature lines, which most current clients cannot read. ' +
    'Set "subtreeReply" to "bare", unless your callers need "lines"';
  return [subtreeReply === 'lines' ? ok('subtrees', advice) : warn('subtrees', advice)];
}
