// Rules 1 and 2: a read gives only what the ledger has confirmed, and an append counts only once the ledger has it.
//
// Within a process, one of these calls runs at a time, which state.ts sees to.

import { sameTree } from '../merkle/tree.ts';
import type { Head, Header, Identity, Rows, Writes } from '../store/store.ts';
import type { Side } from './compare.ts';
import { sameTop, swap } from './copy.ts';
import { ledgerLabel, needsLedger } from './identity.ts';
import { Draft, holds, positionOf, type Step } from './journal.ts';
import { reconcile } from './reconcile.ts';
import { Replicas } from './replicas.ts';

/** A position that is confirmed needs no read of the ledger. `isFresh` reads it anyway, in case a clone is ahead. */
export async function readConfirmed(
  replicas: Replicas,
  heads: readonly string[],
  isFresh: boolean,
): Promise<Rows & { header: Header }> {
  let rows = isFresh || replicas.isSuspect ? undefined : await replicas.state.read({ heads });
  if (!rows?.header || replicas.isSuspect || !sameTop(rows, { header: replicas.last }))
    rows = await reconcile(replicas, { heads });
  const found = rows.heads;
  if (heads.some((key) => (found.get(key)?.revision ?? 0) < (replicas.revisions.get(key) ?? 0))) {
    replicas.suspect();
    rows = await reconcile(replicas, { heads });
  }
  for (const [key, { revision }] of rows.heads) replicas.revisions.set(key, revision);
  return rows as Side;
}

/** Steps that are taken together or not at all, and the identity that was read with their heads. */
export interface Change {
  readonly identity: Identity;
  readonly steps: readonly Step[];
}

/** Gives the index of each change's last entry, or false if it must be read and decided again. */
export async function appendConfirmed(
  replicas: Replicas,
  changes: readonly Change[],
): Promise<(number | false)[]> {
  const [last, confirmed] = [replicas.last, replicas.confirmed].map((header) => header && positionOf(header));
  const heads = changes.flatMap(({ steps }) => steps.flatMap(({ head }) => head?.log.hash ?? []));
  let made: { base: Header; writes: Writes & { header: Header }; indexes: (number | false)[] } | undefined;
  const decide = (rows: Rows): Writes | undefined => {
    // Rule 1. Every head was read at or before the last position, which the state must still have.
    if (!last || !rows.header || rows.header.label || !holds(rows, last)) return (made = undefined);
    const draft = new Draft(rows, replicas.clock(), {
      keep: replicas.keep,
      confirmed,
      anchored: replicas.anchored,
    });
    const indexes = changes.map(
      (change) => isUnchanged(draft, change) && change.steps.reduce((_, step) => draft.append(step), 0),
    );
    const writes = draft.writes();
    made = writes && { base: rows.header, writes, indexes };
    return writes;
  };
  await replicas.state.use((store) => store.write({ heads, entries: last && [last.index] }, decide));
  if (!made || !(await confirm(replicas, made.base, made.writes))) return changes.map(() => false);
  for (const [key, { revision }] of made.writes.heads ?? []) replicas.revisions.set(key, revision);
  // A process anchors its first entry at once, so that of two twins the second to sign is stopped.
  if (!replicas.hasAppended) replicas.epoch++;
  replicas.hasAppended = true;
  return made.indexes;
}

/** Rule 2. Nearly always the ledger is just where the state was, and takes the same writes. Otherwise rule 3 decides. */
async function confirm(
  replicas: Replicas,
  base: Header,
  writes: Writes & { header: Header },
): Promise<boolean> {
  const { ledger } = replicas;
  const { header } = writes;
  const label = ledgerLabel(header.identity);
  const isTaken =
    base.hash === replicas.confirmed?.hash &&
    !replicas.isSuspect &&
    (ledger
      ? await swap(ledger, { header: { ...base, label } }, { ...writes, header: { ...header, label } })
      : !needsLedger(header.identity));
  if (isTaken) replicas.see(header, true);
  return isTaken || holds(await reconcile(replicas, { entries: [header.index] }), positionOf(header));
}

function isUnchanged(draft: Draft, { identity, steps }: Change): boolean {
  const now = draft.header?.identity;
  return (
    now?.id === identity.id &&
    now.revision === identity.revision &&
    steps.every(({ head }) => !head || isSameHead(head.from, draft.head(head.log.hash)))
  );
}

function isSameHead(read: Head | undefined, stored: Head | undefined): boolean {
  return read && stored ? read.revision === stored.revision && sameTree(read, stored) : read === stored;
}
