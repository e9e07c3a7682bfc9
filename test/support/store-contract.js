// What the methods of the released `Store` must do.

import { describe, expect, onTestFinished, test } from 'vitest';
import { originHash } from '../../src/formats/checkpoint.ts';

export const IDENTITY = {
  name: 'witness.example/w1',
  id: 'first',
  revision: 1,
  keys: { ab: { type: 4 }, cd: { type: 6, awaited: true } },
  formerIds: ['older'],
};

export const head = (origin, revision = 1, rest = {}) => ({
  origin,
  size: 5n,
  root: new Uint8Array(32).fill(revision),
  time: 1_800_000_000n,
  note: `${origin} — ${revision}\n`,
  revision,
  ...rest,
});

/** A change that writes these heads. */
export const put = (basis, ...heads) => ({
  basis,
  writer: 'one',
  heads: new Map(heads.map((entry) => [originHash(entry.origin), entry])),
});

/** Gives an empty store its identity, and resolves to the header. */
export const found = (store) => store.commit({ basis: undefined, writer: 'one', identity: IDENTITY });

/** A store may hand over a Buffer for a root. */
const plain = (entry) => entry && { ...entry, root: new Uint8Array(entry.root) };
export const headOf = async (store, origin) => plain((await store.read(originHash(origin))).head);

const byOrigin = (a, b) => a.origin.localeCompare(b.origin);
const learnt = (origin, rest) => ({ origin, keys: ['key'], qpd: 24, source: 'list', ...rest });
const evidence = (origin, rest) => ({
  origin,
  kind: 'fork',
  slot: 0,
  time: 7,
  logKeys: ['key'],
  stored: 'ours\n',
  offered: 'theirs\n',
  proof: ['hash'],
  ...rest,
});

/** `open` resolves to a new, empty store. The contract closes it. */
export function storeContract(title, open) {
  async function empty() {
    const store = await open();
    onTestFinished(() => store.close());
    return store;
  }

  async function founded() {
    const store = await empty();
    return { store, basis: await found(store) };
  }

  describe(`${title}: the store contract`, () => {
    test('starts empty, and takes nothing before an identity', async () => {
      const store = await empty();
      expect(await store.commit(put(undefined, head('a')))).toBeUndefined();
      expect(await store.read(originHash('a'))).toEqual({});
      expect([await store.heads(), await store.logs(), await store.evidence()]).toEqual([[], [], []]);
      expect(await store.audit()).toEqual({ revisions: 0 });
    });

    test('lets one of two founders win', async () => {
      const store = await empty();
      const winners = (await Promise.all([found(store), found(store)])).filter(Boolean);
      expect(winners).toEqual([{ identity: IDENTITY, progress: { one: 1 }, revisions: 0 }]);
      expect(await store.read()).toEqual({ header: winners[0] });
    });

    test.each([0n, 2n ** 32n, 2n ** 53n + 1n, 2n ** 63n - 1n])('keeps the size and time %s', async (n) => {
      const { store, basis } = await founded();
      const entry = head('a', 1, { size: n, time: n });
      await store.commit(put(basis, entry));
      expect(await headOf(store, 'a')).toEqual(entry);
      expect((await store.heads()).map(plain)).toEqual([{ ...entry, note: undefined }]);
    });

    test('keeps any origin and a long note, and replaces every field', async () => {
      const { store, basis } = await founded();
      const origin = `it's "é" 🌳; -- $1 ?`;
      const first = head(origin, 1, { note: 'n'.repeat(200_000), released: 'hold' });
      const second = head(origin, 2, { size: 6n, time: 1_900_000_000n, note: undefined });
      for (const entry of [first, second]) {
        await store.commit(put(basis, entry));
        expect(await headOf(store, origin)).toEqual(entry);
      }
      expect(await headOf(store, 'other')).toBeUndefined();
      expect((await store.read()).head).toBeUndefined();
    });

    test('swaps a head only for the next revision', async () => {
      const { store, basis } = await founded();
      expect(await store.commit(put(basis, head('a', 2)))).toBeUndefined();
      const header = await store.commit(put(basis, head('a')));
      for (const revision of [0, 1, 3])
        expect(await store.commit(put(header, head('a', revision, { size: 9n })))).toBeUndefined();
      expect(await headOf(store, 'a')).toEqual(head('a'));
      expect((await store.read()).header).toEqual(header);
    });

    test('lets one of many rivals win each revision', async () => {
      const { store, basis } = await founded();
      for (const revision of [1, 2]) {
        const rivals = [6n, 7n, 8n, 9n].map((size) => head('a', revision, { size }));
        const results = await Promise.all(rivals.map((entry) => store.commit(put(basis, entry))));
        expect(rivals.filter((_, i) => results[i])).toEqual([await headOf(store, 'a')]);
      }
    });

    test('takes different origins on one basis, and counts each writer', async () => {
      const { store, basis } = await founded();
      await Promise.all([
        store.commit(put(basis, head('a'), head('b'))),
        store.commit({ ...put(basis, head('c')), writer: 'two' }),
      ]);
      const header = await store.commit(put(basis, head('a', 2)));
      expect(header).toEqual({ identity: IDENTITY, progress: { one: 3, two: 1 }, revisions: 4 });
      expect(await store.audit()).toEqual({ header, revisions: 4 });
      expect((await store.heads()).sort(byOrigin).map(({ revision }) => revision)).toEqual([2, 1, 1]);
    });

    test('writes no part of a change that loses', async () => {
      const { store, basis } = await founded();
      const rest = { identity: { ...IDENTITY, revision: 2 }, logs: [learnt('a')], evidence: [evidence('a')] };
      expect(await store.commit({ ...put(basis, head('a'), head('b', 2)), ...rest })).toBeUndefined();
      expect([await store.heads(), await store.logs(), await store.evidence()]).toEqual([[], [], []]);
      expect((await store.read()).header).toEqual(basis);
    });

    test('swaps the identity only for the next revision, which voids every earlier basis', async () => {
      const { store, basis } = await founded();
      const identity = { ...IDENTITY, revision: 2, anchored: true, halt: 'why', hold: 'token' };
      for (const revision of [1, 3])
        expect(await store.commit({ ...put(basis), identity: { ...identity, revision } })).toBeUndefined();
      await store.commit({ ...put(basis), identity });
      expect((await store.read()).header).toEqual({ identity, progress: { one: 2 }, revisions: 0 });
      expect(await store.commit(put(basis, head('a')))).toBeUndefined();
    });

    test.each([
      ['another state', { identity: { ...IDENTITY, id: 'second' } }],
      ['a later moment of this state', { progress: { one: 2 } }],
      ['a writer that this state has not seen', { progress: { one: 1, two: 1 } }],
    ])('refuses a basis from %s', async (_, difference) => {
      const { store, basis } = await founded();
      expect(await store.commit(put({ ...basis, ...difference }, head('a')))).toBeUndefined();
      expect(await store.heads()).toEqual([]);
    });

    test("replaces the header's sum on request, while an audit adds up the rows", async () => {
      const { store, basis } = await founded();
      await store.commit({ ...put(basis, head('a')), revisions: 40 });
      expect(await store.audit()).toMatchObject({ header: { revisions: 41 }, revisions: 1 });
    });

    test('adds learnt logs, and never changes one', async () => {
      const { store, basis } = await founded();
      expect(await store.commit({ ...put(basis), logs: [learnt('a')] })).toEqual(basis);
      const b = learnt('b', { disabled: true });
      await store.commit({ ...put(basis), logs: [learnt('a', { keys: ['new'] }), b, learnt('b')] });
      expect((await store.logs()).sort(byOrigin)).toEqual([learnt('a'), b]);
      expect(await store.logs(originHash('b'))).toEqual([b]);
      expect(await store.logs(originHash('c'))).toEqual([]);
    });

    test('keeps one piece of evidence for each origin, kind and slot', async () => {
      const { store, basis } = await founded();
      const kept = [evidence('a', { slot: 1 }), evidence('a', { kind: 'unproven' }), evidence('b')];
      const newer = evidence('a', { time: 8, stored: undefined });
      expect(await store.commit({ ...put(basis), evidence: [evidence('a'), ...kept] })).toEqual(basis);
      await store.commit({ ...put(basis), evidence: [newer] });
      const all = await store.evidence();
      expect(all).toHaveLength(4);
      expect(all).toEqual(expect.arrayContaining([newer, ...kept]));
      expect(await store.evidence(originHash('b'))).toEqual([evidence('b')]);
    });

    test('counts the forks among the evidence', async () => {
      const { store, basis } = await founded();
      expect(await store.forks()).toBe(0);
      const entries = [evidence('a'), evidence('a'), evidence('a', { slot: 1 }), evidence('b')];
      await store.commit({ ...put(basis), evidence: [...entries, evidence('c', { kind: 'unproven' })] });
      expect(await store.forks()).toBe(3);
    });

    test('names each commit by its run, and refuses a basis whose commit it lacks', async () => {
      const { store, basis } = await founded();
      const header = await store.commit({ ...put(basis, head('a')), run: 'r' });
      await store.commit({ ...put(header, head('b')), run: 's' });
      expect((await store.commit({ ...put(header, head('c')), run: 'r' })).latest).toEqual({
        run: 'r',
        count: 2,
      });
      expect(await store.runs(['r', 's', 'unknown'])).toEqual({ r: 2, s: 1 });
      expect(
        await store.commit(put({ ...header, latest: { run: 's', count: 2 } }, head('d'))),
      ).toBeUndefined();
    });

    test('repairs a head or the identity to any revision, but only from the one that was read', async () => {
      const { store, basis } = await founded();
      const repair = (from, to) => ({
        ...put(basis, head('a', to)),
        replaces: new Map([[originHash('a'), from]]),
      });
      expect(await store.repair(repair(0, 7))).toMatchObject({ revisions: 7 });
      expect(await store.repair(repair(6, 9))).toBeUndefined();
      const identity = { ...IDENTITY, revision: 5 };
      expect(await store.repair({ ...repair(7, 2), identity })).toMatchObject({ identity, revisions: 2 });
      expect(await headOf(store, 'a')).toEqual(head('a', 2));
    });

    test('raises the counts of runs without a commit, and drops them only on request', async () => {
      const { store, basis } = await founded();
      const repair = (rest) => store.repair({ ...put(basis), replaces: new Map(), ...rest });
      for (const runs of [
        { r: 5, s: 1 },
        { r: 3, s: 2 },
      ])
        expect(await repair({ runs })).toEqual(basis);
      expect(await store.runs()).toEqual({ r: 5, s: 2 });
      await repair({ revisions: 0, dropsRuns: true });
      expect(await store.runs()).toEqual({});
    });

    test('shares no memory with its callers', async () => {
      const { store, basis } = await founded();
      const entry = head('a');
      await store.commit(put(basis, entry));
      entry.root.fill(9);
      const seen = await store.read(originHash('a'));
      seen.head.root.fill(9);
      seen.header.identity.id = 'changed';
      expect(await headOf(store, 'a')).toEqual(head('a'));
      expect((await store.read()).header.identity).toEqual(IDENTITY);
    });
  });
}
