// The compare-and-swap rule of `Store.commit`, for a program that writes to one of our stores which has no journal.

import type { Change, Header, Progress, Repair } from './store.ts';

/** Looks up what a store holds apart from its header. Both methods return 0 for a missing row. */
interface Rows {
  revisionOf(originHash: string): number;
  countOf(run: string): number;
}

type AnyChange = Change & Partial<Repair>;

/** The header after `change`, or undefined if the store is no longer as the writer saw it. */
export function admit(stored: Header | undefined, change: AnyChange, rows: Rows): Header | undefined {
  const { writer, run, heads, replaces } = change;
  const identity = change.identity ?? stored?.identity;
  if (!identity || !followsBasis(stored, change, rows)) return undefined;
  if (!replaces && change.identity && identity.revision !== (stored?.identity.revision ?? 0) + 1)
    return undefined;

  let revisions = change.revisions ?? stored?.revisions ?? 0;
  for (const [originHash, head] of heads ?? []) {
    const replaced = replaces ? replaces.get(originHash) : head.revision - 1;
    if (replaced !== rows.revisionOf(originHash)) return undefined;
    revisions += head.revision - replaced;
  }

  if (!isCommit(change)) return stored;
  return {
    identity,
    progress: { ...stored?.progress, [writer]: (stored?.progress[writer] ?? 0) + 1 },
    revisions,
    latest: run === undefined ? undefined : { run, count: rows.countOf(run) + 1 },
    ledgerId: stored ? stored.ledgerId : change.ledgerId,
  };
}

/** Whether the store has the identity that the writer saw, and has lost none of the commits that it saw. */
function followsBasis(stored: Header | undefined, { basis, revisions }: Change, rows: Rows): boolean {
  if (!stored || !basis) return stored === basis;
  return (
    stored.identity.id === basis.identity.id &&
    stored.identity.revision === basis.identity.revision &&
    !isBehind(stored.progress, basis.progress) &&
    (!basis.latest || rows.countOf(basis.latest.run) >= basis.latest.count) &&
    (revisions === undefined || stored.revisions === basis.revisions)
  );
}

/** The runs whose counts an admitted change raises. A store keeps the larger of each count and its own. */
export function raisedRuns(stored: Header | undefined, next: Header, change: AnyChange): [string, number][] {
  const runs = Object.entries(change.runs ?? {});
  if (next === stored || !next.latest) return runs;
  // The writer's count is stored among the runs too, to show whether the runs and the header date from the same moment.
  return [...runs, [next.latest.run, next.latest.count], [change.writer, next.progress[change.writer] ?? 0]];
}

function isBehind(progress: Progress, minimum: Progress): boolean {
  return Object.entries(minimum).some(([writer, count]) => (progress[writer] ?? 0) < count);
}

/** Learnt logs and evidence decide nothing about trees, so writing them alone is not counted as a commit. */
function isCommit({ identity, heads, revisions }: Partial<Change>): boolean {
  return identity !== undefined || revisions !== undefined || Boolean(heads?.size);
}
