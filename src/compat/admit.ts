// The compare-and-swap rule of `Store.commit`, for a program that writes to one of our stores which has no journal.

import type { Change, OldHeader, Repair } from './store.ts';

export type AnyChange = Change & Partial<Repair>;

/** The header after `change`, or undefined if the store is no longer as the writer saw it. A missing head has revision 0. */
export function admit(
  stored: OldHeader | undefined,
  change: AnyChange,
  revisionOf: (originHash: string) => number,
): OldHeader | undefined {
  const { writer, run, heads, replaces } = change;
  const identity = change.identity ?? stored?.identity;
  if (!identity || !followsBasis(stored, change)) return undefined;
  if (!replaces && change.identity && identity.revision !== (stored?.identity.revision ?? 0) + 1)
    return undefined;

  let revisions = change.revisions ?? stored?.revisions ?? 0;
  for (const [originHash, head] of heads ?? []) {
    const replaced = replaces ? replaces.get(originHash) : head.revision - 1;
    if (replaced !== revisionOf(originHash)) return undefined;
    revisions += head.revision - replaced;
  }

  const runs = change.dropsRuns ? {} : { ...stored?.runs };
  for (const [name, count] of Object.entries(change.runs ?? {}))
    runs[name] = Math.max(count, runs[name] ?? 0);
  // Learnt logs and evidence decide nothing about trees, so writing them alone is not counted as a commit.
  if (!change.identity && change.revisions === undefined && !heads?.size)
    return stored && { ...stored, runs };
  const commits = (stored?.progress[writer] ?? 0) + 1;
  const latest = run === undefined ? undefined : { run, count: (stored?.runs?.[run] ?? 0) + 1 };
  return {
    identity,
    progress: { ...stored?.progress, [writer]: commits },
    revisions,
    latest,
    ledgerId: stored ? stored.ledgerId : change.ledgerId,
    // The writer's count is among the runs too, to show whether the runs and the header date from the same moment.
    runs: latest ? { ...runs, [latest.run]: latest.count, [writer]: commits } : runs,
  };
}

/** Whether the store has the identity that the writer saw, and has lost none of the commits that it saw. */
function followsBasis(stored: OldHeader | undefined, { basis, revisions }: Change): boolean {
  if (!stored || !basis) return stored === basis;
  return (
    stored.identity.id === basis.identity.id &&
    stored.identity.revision === basis.identity.revision &&
    Object.entries(basis.progress).every(([writer, count]) => (stored.progress[writer] ?? 0) >= count) &&
    (!basis.latest || (stored.runs?.[basis.latest.run] ?? 0) >= basis.latest.count) &&
    (revisions === undefined || stored.revisions === basis.revisions)
  );
}
