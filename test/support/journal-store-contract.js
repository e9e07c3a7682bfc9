// What every `JournalStore` must do. A store knows no rule, so these rows need not make a valid journal.

import { describe, expect, onTestFinished, test } from 'vitest';
import { originHash } from '../../src/formats/checkpoint.ts';
import { headKey, PAGE_ROWS } from '../../src/store/rows.ts';

const range = (count, first = 1) => Array.from({ length: count }, (_, i) => first + i);
const bytes = (fill) => new Uint8Array(32).fill(fill);
const hash = (index) => index.toString(16).padStart(64, '0');
const tally = (pruned) => ({ count: pruned, pruned, milestones: [] });

export const header = (index, { signed = 0, repeated = 0 } = {}) => ({
  identity: { name: 'w.example', id: 'id', formerIds: [], revision: 1, keys: {}, ledgerIds: ['first'] },
  index,
  hash: hash(index),
  horizon: Math.max(signed, repeated),
  tallies: { signed: tally(signed), repeated: tally(repeated) },
  revisions: 0,
  logs: 0,
});

export const head = (origin, revision = 1, rest = {}) => ({
  ...{ origin, size: 5n, root: bytes(revision), time: 1_800_000_000n, revision },
  note: `${origin}\n5\n${'r'.repeat(44)}\n\n— ${'s'.repeat(100)}\n`,
  ...rest,
});

export const entry = (index, kind = 'signed', rest = {}) => ({
  ...{ index, kind, hash: hash(index), time: 1_800_000_000 },
  tree: { origin: 'a', size: BigInt(index), root: bytes(index) },
  detail: { keys: ['0a0b0c0d', '01020304'] },
  ...rest,
});

export const keyed = (...heads) => new Map(heads.map((each) => [headKey(each), each]));
const learnt = (origin, rest) => ({ origin, keys: ['key'], qpd: 24, source: 'list', ...rest });
const evidence = (origin, rest) => ({
  ...{ origin, kind: 'fork', slot: 0, time: 7, logKeys: ['key'], offered: 'theirs\n', proof: ['hash'] },
  ...rest,
});

/** The rows of a store in which the log `a` has been written `index` times. */
export const stage = (index) => ({
  header: header(index),
  entries: [entry(index)],
  heads: keyed(head('a', index)),
});
export const write = (store, writes, rest) => store.write({}, () => writes, rest);

/** A store may hand over a Buffer for a root, and a clone of that is a Uint8Array. */
const plain = structuredClone;
export const headOf = async (store, origin) =>
  plain((await store.read({ heads: [originHash(origin)] })).heads.get(originHash(origin)));

async function* stream(...pages) {
  for (const page of pages) yield await (typeof page === 'function' ? page() : page);
}

async function pagesOf(snapshot, table, after) {
  const pages = [];
  for await (const page of snapshot.pages(table, after)) pages.push([...Object.values(page)[0].values()]);
  return plain(pages);
}

const text = ({ origin, pending, kind, slot }) => [origin, pending, kind, slot].join();
const sorted = (rows) => rows.toSorted((a, b) => (text(a) < text(b) ? -1 : 1));

async function contents(snapshot) {
  const all = {
    header: (await snapshot.read({})).header,
    entries: (await pagesOf(snapshot, 'entries')).flat(),
  };
  for (const table of ['heads', 'logs', 'evidence'])
    all[table] = sorted((await pagesOf(snapshot, table)).flat());
  return all;
}

const indexesIn = async (store) => (await store.snapshot(contents)).entries.map(({ index }) => index);

/** `open` gives a new, empty store. The contract closes it. */
export function journalStoreContract(title, open) {
  async function holding(writes) {
    const store = await open();
    onTestFinished(() => store.close());
    if (writes) expect(await write(store, writes)).toBe(true);
    return store;
  }
  const FULL = { ...stage(1), logs: [learnt('a')], evidence: [evidence('a')] };

  describe(`${title}: the journal store's contract`, () => {
    test('starts empty, and stays so if nothing is decided', async () => {
      const store = await holding();
      expect(await write(store, undefined, stream(FULL))).toBe(false);
      const rows = await store.read({ heads: [originHash('a')], entries: [1] });
      expect(rows).toEqual({ heads: new Map(), entries: new Map() });
      expect(await store.snapshot(contents)).toEqual({ entries: [], heads: [], logs: [], evidence: [] });
      expect(await store.snapshot((snapshot) => snapshot.audit(0))).toEqual({ logs: 0, entries: 0 });
    });

    test('gives a reader and a writer just the rows that they ask for', async () => {
      const heads = keyed(head('a'), head('b'));
      const store = await holding({ header: header(2), entries: [entry(1), entry(2)], heads });
      const query = { heads: ['b', 'c', 'b'].map(originHash), entries: [0, 1, 1, 3] };
      const seen = [await store.read(query), await store.snapshot((snapshot) => snapshot.read(query))];
      await store.write(query, (rows) => void seen.push(rows));
      const rows = { header: header(2), heads: keyed(head('b')), entries: new Map([[1, entry(1)]]) };
      expect(plain(seen)).toEqual([rows, rows, rows]);
    });

    test('lets no write come between a decision and its rows, and reads as of one moment', async () => {
      const store = await holding(stage(1));
      const query = { heads: [originHash('a')], entries: range(41) };
      const seen = [];
      const look = (rows) =>
        seen.push([rows.header.index, rows.heads.get(query.heads[0]).revision, rows.entries.size]);
      const next = (rows) => (look(rows), stage(rows.header.index + 1));
      const writer = async (isLong) => {
        for (let round = 0; round < 20; round++)
          await store.write(
            query,
            next,
            isLong ? stream(() => new Promise((go) => setTimeout(go, 1, {}))) : undefined,
          );
      };
      const reader = async () => {
        for (let round = 0; round < 60; round++) look(await store.read(query));
      };
      await Promise.all([writer(false), writer(true), reader()]);
      expect(seen).toEqual(seen.map(([index]) => [index, index, index]));
      expect(await indexesIn(store)).toEqual(range(41));
    });

    test.each(['the decision', 'a later page'])('leaves nothing of a write when %s fails', async (part) => {
      const store = await holding(FULL);
      const before = await store.snapshot(contents);
      const fail = () => {
        throw new Error('the source has gone');
      };
      const writes = { ...stage(2), drops: { entriesAfter: 0, allRows: true } };
      const rest = stream({ entries: [entry(3)], logs: [learnt('b')], evidence: [evidence('b')] }, fail);
      await expect(store.write({}, part === 'the decision' ? fail : () => writes, rest)).rejects.toThrow(
        'has gone',
      );
      expect(await store.snapshot(contents)).toEqual(before);
      expect(await write(store, stage(2))).toBe(true);
    });

    test('drops what it is told before it writes, and never evidence', async () => {
      const heads = keyed(head('a'), head('b'), head('c'));
      const store = await holding({ ...FULL, entries: range(4).map((index) => entry(index)), heads });
      const drops = { entriesAfter: 1, heads: ['a', 'b'].map(originHash) };
      await write(store, { drops, entries: [entry(2, 'repeated')], heads: keyed(head('b', 2)) });
      const kept = { header: header(1), entries: [entry(1), entry(2, 'repeated')], evidence: FULL.evidence };
      expect(await store.snapshot(contents)).toEqual({
        ...kept,
        heads: [head('b', 2), head('c')],
        logs: FULL.logs,
      });
      const logs = [learnt('a', { qpd: 1 })];
      await write(store, { drops: { allRows: true } }, stream({ logs }, { heads: keyed(head('d')) }));
      expect(await store.snapshot(contents)).toEqual({ ...kept, heads: [head('d')], logs });
    });

    test('prunes each quota as far as the header says, and no other kind', async () => {
      const kinds = ['created', 'signed', 'repeated', 'pending', 'released', 'repeated', 'signed', 'signed'];
      const store = await holding({
        header: header(8),
        entries: kinds.map((kind, at) => entry(at + 1, kind)),
      });
      await write(store, { header: header(8, { signed: 4 }) });
      expect(await indexesIn(store)).toEqual([1, 3, 5, 6, 7, 8]);
      await write(store, { header: header(8, { signed: 7, repeated: 5 }) });
      expect(await indexesIn(store)).toEqual([1, 5, 6, 8]);
      expect(await store.snapshot((snapshot) => snapshot.audit(5))).toEqual({ logs: 0, entries: 2 });
    });

    test('keeps a snapshot still while it is written to', async () => {
      const store = await holding(FULL);
      const before = await store.snapshot(contents);
      await store.snapshot(async (snapshot) => {
        await snapshot.read({});
        const rows = { logs: [learnt('b'), learnt('c')], evidence: [evidence('b')] };
        await write(store, { ...stage(2), ...rows, drops: { entriesAfter: 0, allRows: true } });
        expect((await store.read({})).header).toEqual(header(2));
        expect(await contents(snapshot)).toEqual(before);
        expect(await snapshot.audit(1)).toEqual({ logs: 1, entries: 0 });
      });
    });

    test('gives each table in bounded pages, with every row once', async () => {
      const origins = (count) => range(count).map((n) => `log ${n}`);
      const rows = {
        entries: range(2 * PAGE_ROWS.entries).map((index) => entry(index)),
        heads: sorted(origins(PAGE_ROWS.trees + 1).map((origin) => head(origin))),
        logs: sorted(origins(PAGE_ROWS.logs + 1).map((origin) => learnt(origin))),
        evidence: sorted(
          origins(3).flatMap((origin) =>
            range(42, 0).map((n) => evidence(origin, { kind: n % 2 ? 'fork' : 'unproven', slot: n >> 1 })),
          ),
        ),
      };
      const store = await holding({ ...rows, header: header(1), heads: keyed(...rows.heads) });
      await store.snapshot(async (snapshot) => {
        expect(await contents(snapshot)).toEqual({ ...rows, header: header(1) });
        for (const [table, most] of Object.entries(PAGE_ROWS))
          expect(Math.max(...(await pagesOf(snapshot, table)).map(({ length }) => length))).toBe(most);
        expect((await pagesOf(snapshot, 'entries', 9)).flat()).toEqual(rows.entries.slice(9));
        const start = (each) => ({ ...each, note: each.note.split('\n', 4) });
        expect(sorted((await pagesOf(snapshot, 'trees')).flat()).map(start)).toEqual(rows.heads.map(start));
      });
    });

    test.each([0n, 2n ** 32n, 2n ** 53n + 1n, 2n ** 63n - 1n])('keeps the size and time %s', async (n) => {
      const index = Number.MAX_SAFE_INTEGER;
      const stored = head('a', index, { size: n, time: n, hold: { kind: 'disputed', size: n } });
      const last = entry(index, 'signed', { time: index, tree: { origin: 'a', size: n, root: bytes(255) } });
      const store = await holding({ header: header(index), entries: [last], heads: keyed(stored) });
      expect(await headOf(store, 'a')).toEqual(stored);
      expect(plain((await store.read({ entries: [index] })).entries.get(index))).toEqual(last);
    });

    test('keeps any origin, any detail and a long note', async () => {
      const origins = [`it's "é" 🌳; -- $1 ?`, 'NULL', '{a,b}', '\\x00 \\', ' ', '🌳'.repeat(2000)];
      const heads = origins.map((origin) => head(origin, 1, { note: origin + 'n'.repeat(200_000) }));
      const entries = origins.flatMap((origin, at) => [
        entry(2 * at + 1, 'signed', { tree: { origin, size: 1n, root: bytes(0) } }),
        entry(2 * at + 2, 'halted', { tree: undefined, detail: { origin, nested: [null, '\0\n'] } }),
      ]);
      const [logs, items] = [learnt, evidence].map((make) => sorted(origins.map((origin) => make(origin))));
      const rows = { header: header(1), entries, logs, evidence: items };
      const store = await holding({ ...rows, heads: keyed(...heads) });
      expect(await store.snapshot(contents)).toEqual({ ...rows, heads: sorted(heads) });
    });

    test("replaces every field of a head, and keeps a mirror's pending head apart", async () => {
      const pending = head('a', 1, { pending: true, size: 9n });
      const store = await holding({ header: header(1), heads: keyed(pending) });
      for (const fields of [
        { released: 'recovery' },
        { released: 'recovery', hold: { kind: 'forgotten', size: 7n, root: bytes(7) }, met: 7n },
        { hold: { kind: 'forgotten', size: 8n } },
        { met: 8n },
        { hold: { kind: 'disputed', size: 0n } },
        { size: 6n, time: 0n, note: undefined },
      ]) {
        const stored = head('a', 2, fields);
        await write(store, { heads: keyed(stored) });
        expect(await headOf(store, 'a')).toEqual(stored);
        const listed = sorted([stored, pending]).map((each) => ({ ...each, note: undefined }));
        expect(sorted(plain(await store.heads()))).toEqual(listed);
      }
      expect(plain((await store.read({ heads: [headKey(pending)] })).heads)).toEqual(keyed(pending));
    });

    test('replaces an entry or a slot of evidence, and never a learnt log', async () => {
      const store = await holding(FULL);
      const items = [evidence('a', { time: 9 }), evidence('a', { kind: 'unproven' }), evidence('b')];
      const logs = [learnt('a', { qpd: 1 }), learnt('b'), learnt('b', { qpd: 1 })];
      const first = entry(1, 'created', { tree: undefined, hash: hash(9) });
      await write(store, { entries: [first], logs, evidence: [evidence('a', { time: 8 }), ...items] });
      expect((await store.snapshot(contents)).entries).toEqual([first]);
      expect(sorted(await store.logs())).toEqual([learnt('a'), learnt('b')]);
      expect(sorted(await store.evidence())).toEqual(items);
      const b = originHash('b');
      expect([await store.logs(b), await store.evidence(b)]).toEqual([[learnt('b')], [evidence('b')]]);
      expect(await store.forks()).toBe(2);
    });
  });
}
