// Decides how far old signatures' entries are pruned. It needs only the header, so every copy prunes alike.

import { type EntryKind, type Header, type Position, QUOTAS, type Tally } from '../store/store.ts';

export const DEFAULT_KEEP = 1_000_000;

/** Entries are removed in this many parts of a quota, so the journal exceeds it by at most one part. */
const PARTS = 16;

export interface Retention {
  /** How many entries of signatures to keep. A tenth as many repeats are kept beside them. */
  readonly keep: number;
  /** Nothing is removed from this position on, or from the index `anchored`. */
  readonly confirmed: Position | undefined;
  readonly anchored: number;
}

const NONE: Tally = { count: 0, pruned: 0, milestones: [] };
export const NO_TALLIES: Header['tallies'] = { signed: NONE, repeated: NONE };

/** The tallies after one more entry. */
export function tally(
  tallies: Header['tallies'],
  kind: EntryKind,
  index: number,
  retention: Retention | undefined,
): Header['tallies'] {
  const { signed, repeated } = tallies;
  const { keep = Infinity, confirmed, anchored = 0 } = retention ?? {};
  const limit = Math.min(confirmed?.index ?? 0, anchored);
  if (kind === 'repeated') return { signed, repeated: count(repeated, index, Math.ceil(keep / 10), limit) };
  const isSigned = (QUOTAS.signed as readonly EntryKind[]).includes(kind);
  return isSigned ? { signed: count(signed, index, keep, limit), repeated } : tallies;
}

function count(before: Tally, index: number, keep: number, limit: number): Tally {
  const total = before.count + 1;
  let { milestones, pruned } = before;
  if (total % Math.ceil(keep / PARTS) === 0) {
    // While the limit holds the pruning up, the last milestone moves along, so that the list stays short.
    milestones = [...milestones.slice(0, 2 * PARTS), [index, total]];
  }
  const due = milestones.findLastIndex(([at, counted]) => at < limit && total - counted >= keep);
  if (due >= 0) [pruned, milestones] = [milestones[due]?.[0] ?? pruned, milestones.slice(due + 1)];
  return { count: total, pruned, milestones };
}
