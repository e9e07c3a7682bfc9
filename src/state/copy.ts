// The one way in which a journal gets from one store into another: for a confirmation, a repair, a restore, a backup,
// a move and a new ledger. No field is ever merged. The target becomes the source, by one compare-and-swap.

import { reportProgress } from '../progress.ts';
import { headKey, PAGE_ROWS } from '../store/rows.ts';
import type { Header, Label, Page, Rows, Snapshot, Writes } from '../store/store.ts';
import { isSound } from './head.ts';
import { Draft, holds, positionOf, type Steps } from './journal.ts';
import { damagedHead } from './refusals.ts';
import type { Replica } from './replica.ts';

/** What a store had at its top when it was read. */
export type Top = Pick<Rows, 'header' | 'old'>;

export interface Copying {
  /** What the source and the target were when the decision to copy was made. The source may have grown since. */
  readonly source: Header;
  readonly target: Top;
  /** What the target is to be. By default it is a state. */
  readonly label?: Label | undefined;
  /** Copies every row, because the target may lack some that its header claims. */
  readonly isWhole?: boolean;
  /** Lets a damaged head pass as it is. That is right only if the target has no sound one to lose. */
  readonly acceptsDamage?: boolean;
  /** Steps that the target takes on top of the copy, in the same transaction. */
  readonly onTop?: Steps | undefined;
}

/** Gives the number of heads copied, or false if either store has changed too much since it was read. */
export function copy(from: Replica, to: Replica, copying: Copying): Promise<number | false> {
  const { source, target, label, onTop } = copying;
  return from.use((store) =>
    store.snapshot(async (snapshot) => {
      const theirs = await to.read({ entries: stepsBack(copying.isWhole ? 0 : (target.header?.index ?? 0)) });
      const rows = await snapshot.read({
        heads: onTop?.heads,
        entries: [source.index, ...theirs.entries.keys()],
      });
      const { header } = rows;
      if (!header || !holds(rows, positionOf(source)) || !sameTop(theirs, target)) return false;

      const shared = [...theirs.entries.values()].filter(({ index, hash }) =>
        holds(rows, { id: '', index, hash }),
      );
      const base = Math.max(0, ...shared.map(({ index }) => index));
      const draft = new Draft(rows, onTop?.nowMs ?? 0);
      for (const step of onTop?.decide(rows) ?? []) draft.append(step);
      const added = draft.writes();
      const last = added?.header ?? header;
      const next = {
        ...last,
        label,
        horizon: Math.max(last.horizon, base > 0 ? (target.header?.horizon ?? 0) : 0),
        // All of a backup was confirmed, unless it is of an earlier format, which no journal will ever contain.
        confirmed: label?.kind === 'backup' ? last.confirmed && positionOf(last) : last.confirmed,
      };

      const few =
        base === target.header?.index && !added ? await changesAfter(snapshot, header, base) : undefined;
      if (few) {
        checkSound(few, copying);
        return (await swap(to, target, { ...few, header: next })) && few.heads.size;
      }
      let count = 0;
      async function* pages(): AsyncGenerator<Page> {
        let revisions = 0;
        try {
          for (const table of ['heads', 'logs', 'entries'] as const) {
            for await (const page of snapshot.pages(table, base)) {
              checkSound(page, copying);
              for (const head of page.heads?.values() ?? []) revisions += head.revision;
              count += page.heads?.size ?? 0;
              if (page.heads) reportProgress('Copying trees', revisions, header?.revisions ?? 0);
              if (page.entries)
                reportProgress('Copying the journal', page.entries.at(-1)?.index ?? 0, last.index);
              yield page;
            }
          }
        } catch (error) {
          throw from.fault(error);
        }
        if (revisions !== header?.revisions) throw from.damaged();
        if (added) yield added;
      }
      const writes = { header: next, drops: { entriesAfter: base, allRows: true } };
      const decide = (now: Rows): Writes | undefined => (sameTop(now, target) ? writes : undefined);
      return (await to.use((other) => other.write({}, decide, pages()))) && count;
    }),
  );
}

/**
 * Extends a store by entries that follow its last one. The heads that they replace must be those that the source
 * replaced, which the sum of the revisions shows. Otherwise one of the two has rows that are out of date.
 */
export function swap(to: Replica, target: Top, writes: Writes & { header: Header }): Promise<boolean> {
  const heads = [...(writes.heads ?? [])];
  const decide = (rows: Rows): Writes | undefined => {
    const raised = heads.reduce(
      (sum, [key, head]) => sum + head.revision - (rows.heads.get(key)?.revision ?? 0),
      0,
    );
    const addsUp = raised === writes.header.revisions - (rows.header?.revisions ?? 0);
    return addsUp && sameTop(rows, target) ? writes : undefined;
  };
  return to.use((store) => store.write({ heads: heads.map(([key]) => key) }, decide));
}

export function sameTop(a: Top, b: Top): boolean {
  if (!a.header || !b.header) return a.header === b.header && JSON.stringify(a.old) === JSON.stringify(b.old);
  const [one, other] = [a.header.label, b.header.label].map((label) =>
    label?.kind === 'ledger' ? label.id : label?.kind,
  );
  return a.header.hash === b.header.hash && one === other;
}

/** Indexes at doubling distances from the last, among which two journals that part are looked for a shared entry. */
function stepsBack(last: number): number[] {
  const indexes: number[] = [];
  for (let distance = 1; distance <= last; distance *= 2) indexes.push(last + 1 - distance);
  return indexes;
}

/** The entries after `base` with the heads that they wrote, if they are few and wrote nothing else. */
async function changesAfter(
  snapshot: Snapshot,
  { index, horizon }: Header,
  base: number,
): Promise<(Page & Pick<Rows, 'heads'>) | undefined> {
  if (base < horizon || index - base >= PAGE_ROWS.entries) return undefined;
  const entries = [];
  for await (const page of snapshot.pages('entries', base)) entries.push(...(page.entries ?? []));
  if (
    entries.length < index - base ||
    entries.some(({ kind }) => !['signed', 'repeated', 'pending'].includes(kind))
  )
    return undefined;
  const keys = entries.flatMap(({ kind, tree }) =>
    tree ? headKey({ origin: tree.origin, pending: kind === 'pending' || undefined }) : [],
  );
  return { entries, heads: (await snapshot.read({ heads: [...new Set(keys)] })).heads };
}

function checkSound({ heads }: Page, { acceptsDamage }: Copying): void {
  for (const [hash, head] of heads ?? []) if (!acceptsDamage && !isSound(head, { hash })) throw damagedHead();
}

/** Appends to one copy alone: a halt, or a step that retires or replaces it. Gives the header from before, or false. */
export async function appendTo(
  replica: Replica,
  steps: Steps,
  counts?: Partial<Header>,
): Promise<Top | false> {
  let before: Top = {};
  const decide = (rows: Rows): Writes | undefined => {
    before = rows;
    const header = rows.header && { ...rows.header, ...counts };
    const draft = new Draft({ ...rows, header }, steps.nowMs);
    for (const step of rows.old ? [] : steps.decide({ ...rows, header })) draft.append(step);
    const writes = draft.writes();
    return writes && { ...writes, drops: { entriesAfter: header?.index ?? 0 } };
  };
  return (await replica.use((store) => store.write(steps, decide))) && before;
}
