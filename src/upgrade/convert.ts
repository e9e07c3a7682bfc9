// Builds, in memory, the journal that a state of format 1 or 2 and its ledger come to. It changes neither.

import { createHash } from 'node:crypto';
import type { Identity as OldIdentity, OldHeader } from '../compat/store.ts';
import { hex } from '../formats/encoding.ts';
import type { Top } from '../state/copy.ts';
import { Draft, randomId } from '../state/journal.ts';
import { Replica } from '../state/replica.ts';
import { copyTables, inMemory, type Tables } from '../store/memory.ts';
import type { Head, Header, Identity, LedgerName } from '../store/store.ts';
import { BACKUP, countsOf, haltOf, highest, laterIdentity, mergeHeads, withoutMarks } from './old-rules.ts';

/** All that one copy of an earlier format holds. */
export interface OldCopy {
  readonly replica: Replica;
  readonly top: Top;
  readonly header: OldHeader;
  readonly tables: Tables;
  readonly lacksTrees: boolean;
}

export interface Converted {
  readonly replica: Replica;
  readonly header: Header;
  /** The earlier format. */
  readonly format: number;
  readonly heads: ReadonlyMap<string, Head>;
}

/** Undefined if the copy is empty, or has been upgraded meanwhile. Throws if it is corrupt. */
export async function readOld(replica: Replica): Promise<OldCopy | undefined> {
  await replica.audit();
  const tables = copyTables();
  const memory = inMemory(tables);
  const top = await replica.use((store) =>
    store.snapshot(async (snapshot) => {
      const rows = await snapshot.read({});
      for (const table of rows.old ? (['heads', 'logs', 'evidence'] as const) : [])
        for await (const page of snapshot.pages(table)) await memory.write({}, () => page);
      return rows;
    }),
  );
  if (!top.old) return undefined;
  for (const [key, head] of tables.heads) tables.heads.set(key, withoutMarks(head));
  const header = top.old as OldHeader;
  return { replica, top, header, tables, lacksTrees: sumOf(tables.heads) !== header.revisions };
}

const sumOf = (heads: ReadonlyMap<string, Head>): number =>
  [...heads.values()].reduce((sum, head) => sum + head.revision, 0);

/** The state comes first, unless it is lost. The first entry commits to the heads, and keeps the old counts of commits. */
export function convert(copies: readonly [OldCopy, ...OldCopy[]], nowMs: number): Converted {
  const [first, second] = copies;
  const old = copies.map(({ header }) => header.identity).reduce(laterIdentity);
  const tables = copyTables(first.tables);
  if (second) {
    const ids = { state: first.header.identity, ledger: second.header.identity };
    for (const [key, log] of second.tables.logs) if (!tables.logs.has(key)) tables.logs.set(key, log);
    for (const [key, head] of second.tables.heads)
      tables.heads.set(key, mergeHeads(key, tables.heads.get(key), head, ids));
  }
  const digest = createHash('sha256');
  for (const key of [...tables.heads.keys()].sort()) {
    const { size, root } = tables.heads.get(key) as Head;
    digest.update(`${key} ${size} ${hex(root)}\n`);
  }
  // A copy that has lost rows cannot vouch for its commits.
  const counts = copies
    .filter(({ lacksTrees }) => !lacksTrees)
    .map(({ header, replica }) => countsOf(header, replica.role))
    .reduce(highest, {});
  const format = copies.some(({ header }) => header.latest ?? header.identity.ledger) ? 2 : 1;
  const holder = copies.find(({ replica }) => replica.role === 'ledger');
  const revisions = sumOf(tables.heads);
  const identity = identityOf(old, holder, revisions, nowMs);
  const draft = new Draft({ heads: new Map(), entries: new Map() }, nowMs);
  const detail = { format, trees: tables.heads.size, heads: digest.digest('hex'), counts };
  draft.append({ kind: 'upgraded', identity, detail });
  const { header: made, entries = [] } = draft.writes() as NonNullable<ReturnType<Draft['writes']>>;
  const label = old.halt === BACKUP ? ({ kind: 'backup' } as const) : undefined;
  const header = { ...made, label, identity, revisions, logs: tables.logs.size };
  tables.top = { header };
  for (const entry of entries) tables.entries.set(entry.index, entry);
  return { replica: new Replica('state', inMemory(tables)), header, format, heads: tables.heads };
}

function identityOf(
  old: OldIdentity,
  ledger: OldCopy | undefined,
  revisions: number,
  nowMs: number,
): Identity {
  const { name, role, id, keys, disabledLogs, anchored, hold, everHeld, continues = [] } = old;
  const named = typeof old.ledger === 'object' ? old.ledger : undefined;
  const place: LedgerName = { place: named?.place ?? ledger?.replica.store.path, relative: named?.relative };
  // A state that was replaced without a recovery still binds this one.
  const isExcused = (former: string): boolean =>
    !continues.includes(former) && (revisions > 0 || everHeld === true);
  return {
    ...{ name, role, id, keys, disabledLogs, anchored, hold },
    revision: old.revision + 1,
    formerIds: old.formerIds.map((former) => ({
      id: former,
      through: 0,
      excused: isExcused(former) || undefined,
    })),
    ledgerIds: [ledger?.header.ledgerId ?? named?.id ?? randomId()],
    ledger: (ledger ?? named) ? place : old.ledger,
    halt: haltOf(old),
    // The time of the recovery was not recorded, so all that was signed before the upgrade counts as older.
    recoveredAt: everHeld ? Math.floor(nowMs / 1000) : undefined,
  };
}
