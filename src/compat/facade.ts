// Gives our own stores the methods of the released `Store`, for programs that call them or that wrap them in their own.

import { originHash } from '../formats/checkpoint.ts';
import { Draft, holds, positionOf } from '../state/journal.ts';
import { describeHalt } from '../state/halts.ts';
import { retryOnConflict } from '../state/retry.ts';
import { inMemory } from '../store/memory.ts';
import { inPostgres } from '../store/postgres/store.ts';
import { inSqlite } from '../store/sqlite.ts';
import type { Head, Header, Identity, JournalStore, Rows, Writes } from '../store/store.ts';
import { adapt } from './adapter.ts';
import { admit, type AnyChange } from './admit.ts';
import {
  type Carried,
  FENCE,
  firstCarried,
  fromReleasedHeads,
  pack,
  toReleasedHead,
  unpack,
} from './carried.ts';
import type * as released from './store.ts';
import type { OldHeader } from './store.ts';

/** A store that forgets everything with its process. Use it only with keys that are thrown away too. */
export function memoryStore(): released.Store {
  return facade({ ...inMemory(), keep: 10_000 });
}

/** A store in a SQLite file. A missing file is an error, unless `create` is set: pass it once, for new keys. */
export function sqliteStore(path: string, options: { create?: boolean } = {}): released.Store {
  return facade(inSqlite(path, options.create));
}

/** A store in PostgreSQL, which any number of processes can share. Missing tables are an error, unless `create` is set. */
export async function postgresStore(
  url: string,
  options: { create?: boolean } = {},
): Promise<released.Store> {
  return facade(await inPostgres(url, options.create));
}

const own = new WeakMap<released.Store, { inner: JournalStore; methods: object }>();

/** One of our stores is used directly. Any other, and one whose methods have been replaced, is used through them. */
export function journalStoreOf(store: released.Store): JournalStore {
  return (isAdapted(store) ? undefined : own.get(store)?.inner) ?? adapt(store);
}

export function isAdapted(store: released.Store): boolean {
  const methods = own.get(store)?.methods;
  return !methods || Object.entries(methods).some(([name, method]) => Reflect.get(store, name) !== method);
}

function facade(inner: JournalStore): released.Store {
  function read(key?: string): Promise<released.Snapshot> {
    let entries: number[] = [];
    return retryOnConflict(async () => {
      const rows = await inner.read({ heads: key === undefined ? [] : [key], entries });
      const { header } = rows;
      if (header && !(entries.includes(header.index) && entries.includes(firstCarried(header)))) {
        // A few more are asked for, in case the journal grows meanwhile.
        const first = firstCarried(header);
        entries = Array.from({ length: header.index - first + 100 }, (_, at) => first + at);
        return false;
      }
      const head = rows.heads.get(key ?? '');
      return { header: releasedHeader(rows), head: head && toReleasedHead(head) };
    });
  }

  async function commit(change: AnyChange): Promise<released.Header | undefined> {
    const known = new Set<string>();
    for (const { origin } of change.logs ?? [])
      if ((await inner.logs(originHash(origin))).length > 0) known.add(origin);
    const logs = [...new Map((change.logs ?? []).toReversed().map((log) => [log.origin, log])).values()];
    const fresh = { ...change, logs: logs.filter(({ origin }) => !known.has(origin)) };
    let after: released.Header | undefined;
    const isWritten = await inner.write({ heads: [...(change.heads?.keys() ?? [])] }, (rows) => {
      const writes = decide(rows, fresh);
      const header = writes?.header ?? rows.header ?? rows.old;
      const entries = new Map(writes?.entries?.map((entry) => [entry.index, entry]));
      after = header && releasedHeader('tallies' in header ? { header, entries } : { old: header, entries });
      return writes;
    });
    return isWritten ? after : undefined;
  }

  const store: released.Store = {
    path: inner.path,
    read,
    commit,
    repair: commit,
    async runs(names) {
      const runs = Object.entries((await inner.read({})).old?.runs ?? {});
      return Object.fromEntries(runs.filter(([run]) => names?.includes(run) ?? true));
    },
    heads: async () => (await inner.heads()).map(toReleasedHead),
    logs: (hash) => inner.logs(hash),
    evidence: (hash) => inner.evidence(hash),
    forks: () => inner.forks(),
    audit: () =>
      inner.snapshot(async (snapshot) => {
        const { damage } = await snapshot.audit(Number.MAX_SAFE_INTEGER);
        let revisions = 0;
        if (damage === undefined)
          for await (const { heads } of snapshot.pages('trees'))
            for (const head of heads?.values() ?? []) revisions += head.revision;
        return { header: releasedHeader(await snapshot.read({})), revisions, damage };
      }),
    ...(inner.risks && { risks: inner.risks.bind(inner) }),
    ...(inner.onConnect && { onConnect: inner.onConnect.bind(inner) }),
    close: () => inner.close(),
  };
  own.set(store, { inner, methods: { ...store } });
  return store;
}

function releasedHeader({ header, old, entries }: Omit<Rows, 'heads'>): released.Header | undefined {
  if (!header) return old && (JSON.parse(JSON.stringify({ ...old, runs: undefined })) as released.Header);
  const carried = [...entries.values()].filter(({ index }) => index >= firstCarried(header));
  return {
    identity: pack({ header, entries: carried.sort((a, b) => a.index - b.index) }, header.index),
    progress: { journal: header.index },
    revisions: header.revisions,
    ledgerId: header.label?.kind === 'ledger' ? header.label.id : undefined,
  };
}

/** A change comes from the adapter if its identity carries a journal other than its basis's. Otherwise it is the program's. */
function decide(rows: Rows, change: AnyChange): Writes | undefined {
  const { logs, evidence } = change;
  const heads = fromReleasedHeads(change.heads ?? []);
  const [basis, carried] = [unpack(change.basis?.identity)?.header, unpack(change.identity)];
  if (carried && JSON.stringify(carried.header) !== JSON.stringify(basis)) {
    const isCurrent = rows.header
      ? rows.header.hash === basis?.hash
      : JSON.stringify(releasedHeader(rows)) === JSON.stringify(change.basis);
    if (!isCurrent) return undefined;
    const { entriesAfter, header } = splice(rows.header, carried);
    const drops = { entriesAfter, heads: [...(change.heads?.keys() ?? [])].filter((key) => !heads.has(key)) };
    return { header, entries: carried.entries, heads, logs, evidence, drops };
  }
  if (rows.header) return basis && appendAsProgram({ ...rows, header: rows.header }, basis, change, heads);
  const header = admit(
    rows.old as OldHeader | undefined,
    change,
    (key) => rows.heads.get(key)?.revision ?? 0,
  );
  return header && { header, heads, logs, evidence };
}

/** Keeps the stored history if the carried entries go on from it, and otherwise only its confirmed part. */
function splice(
  stored: Header | undefined,
  { header, entries }: Carried,
): { entriesAfter: number; header: Header } {
  const rows = { header, heads: new Map(), entries: new Map(entries.map((entry) => [entry.index, entry])) };
  if (!stored || !holds(rows, positionOf(stored)))
    return { header, entriesAfter: Math.min(header.horizon, stored?.confirmed?.index ?? 0) };
  const { signed, repeated } = header.tallies;
  return {
    header: { ...header, horizon: Math.max(stored.horizon, signed.pruned, repeated.pruned) },
    entriesAfter: stored.index,
  };
}

/** What a program writes by itself goes into the journal like anything else. */
function appendAsProgram(
  rows: Rows & { header: Header },
  basis: Header,
  change: AnyChange,
  heads: ReadonlyMap<string, Head>,
): Writes | undefined {
  const { identity, index } = rows.header;
  if (
    basis.identity.id !== identity.id ||
    basis.identity.revision !== identity.revision ||
    basis.index > index
  )
    return undefined;
  const draft = new Draft(rows, Date.now());
  for (const [hash, to] of heads) {
    const from = rows.heads.get(hash);
    if ((change.replaces?.get(hash) ?? to.revision - 1) !== (from?.revision ?? 0)) return undefined;
    draft.append({ kind: 'written', head: { log: { hash }, from, to } });
  }
  if (change.logs?.length) draft.append({ kind: 'written', logs: change.logs });
  const next = change.identity && edited(identity, change.identity);
  if (next && JSON.stringify(next) !== JSON.stringify(identity))
    draft.append({ kind: 'written', identity: next });
  return { header: change.identity && rows.header, ...draft.writes(), evidence: change.evidence };
}

/** Takes over the fields that a program may change. The adapter's fence is no change. */
function edited(identity: Identity, { keys, disabledLogs, hold, halt }: released.Identity): Identity {
  const isSame = halt === FENCE || halt === (identity.halt && describeHalt(identity.halt));
  const next = halt === undefined ? undefined : ({ kind: 'inherited', finding: halt } as const);
  return { ...identity, keys, disabledLogs, hold, halt: isSame ? identity.halt : next };
}
