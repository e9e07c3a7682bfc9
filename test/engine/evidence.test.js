import { expect, test, vi } from 'vitest';
import { inMemory } from '../../src/store/memory.ts';
import { memoryLog } from '../../src/testing.ts';
import { leaves, outcome } from '../support/engine.js';
import { fails, misreads } from '../support/faults.js';
import { sha256, signatureLine } from '../support/logs.js';
import { ecdsaLog, NOW, ORIGIN, tree, witness } from './helpers.js';

// Requests that other threads verify come back in any order.
vi.mock('../../src/trust/open.ts', async (original) => {
  const open = await original();
  return { ...open, openOffThread: open.openCheckpoint };
});

const JUNK = sha256('junk').toString('base64');
const ALARM = { kind: 'fork', origin: ORIGIN, size: 5n };
const withJunkProof = (old, log) => `old ${old}\n${JUNK}\n\n${log.checkpoint()}`;

async function holdingFive(options) {
  const made = await witness(options);
  const { note } = await made.add(tree(5).request());
  const offered = async (kind) =>
    (await made.store.evidence()).filter((entry) => entry.kind === kind).map((entry) => entry.offered);
  return { ...made, note, offered };
}

test.each([
  [5, 'inconsistent'],
  [0, 'conflict'],
  [3, 'conflict'],
  [9, 'malformed'],
])('both signed sides of a fork are kept, and nothing else, when the old size is %i', async (old, code) => {
  const { add, store, alarms, note, head } = await holdingFive();
  const fork = tree(5, 'fork');
  const stranger = signatureLine('stranger', [1, 2, 3, 4], Buffer.alloc(5000));
  expect(await outcome(add(withJunkProof(old, fork) + stranger))).toBe(code);
  expect(await store.evidence()).toMatchObject([
    {
      origin: ORIGIN,
      kind: 'fork',
      time: Number(NOW),
      logKeys: [fork.vkey],
      stored: note,
      offered: fork.checkpoint(),
      proof: [],
    },
  ]);
  expect(alarms).toEqual([ALARM]);
  expect((await head()).note).toBe(note);
  expect((await add(tree(8).request(5n))).size).toBe(8n);
});

test.each([
  [
    'a fork under a key of their own',
    memoryLog(ORIGIN)
      .append(...leaves(5, 'fork'))
      .request(5n),
  ],
  [
    'a changed root',
    tree(5)
      .request(5n)
      .replace(Buffer.from(tree(5).hash()).toString('base64'), JUNK),
  ],
  ['the stored checkpoint with a junk proof', withJunkProof(5, tree(5))],
  ['the stored checkpoint from a wrong size', tree(5).request(3n)],
  ['an earlier checkpoint', tree(3).request()],
  ['an earlier checkpoint from the stored size', withJunkProof(5, tree(3))],
  ['a later checkpoint from a wrong size', tree(8).request(3n)],
])('a stranger who sends %s leaves no trace', async (_, body) => {
  const { add, store, alarms } = await holdingFive();
  expect(await outcome(add(body))).not.toBe('ok');
  expect([await store.evidence(), alarms]).toEqual([[], []]);
});

test('a junk proof from the empty tree leaves no trace', async () => {
  const { add, store } = await witness();
  await add(tree(0).request());
  expect(await outcome(add(withJunkProof(0, tree(5))))).toBe('inconsistent');
  expect(await store.evidence()).toEqual([]);
});

test('one fork is kept once, however often and however it is signed', async () => {
  const log = ecdsaLog();
  const { add, store, alarms } = await witness({ logs: [log] });
  await add(`old 0\n\n${log.signed(5, tree(5).hash())}`);
  const notes = ['', '', 'a\n', 'b\n'].map((extension) => log.signed(5, sha256('fork'), extension));
  await Promise.all(notes.map((note) => outcome(add(`old 5\n\n${note}`))));
  expect(await store.evidence()).toHaveLength(1);
  expect(alarms).toEqual([ALARM]);
});

test("the first eight forks stay for good, and leave another log's room alone", async () => {
  const other = (prefix) => tree(5, prefix, 'other');
  const { add, offered, alarms } = await holdingFive({ logs: [tree(0), other()] });
  const forks = Array.from({ length: 12 }, (_, i) => tree(5, `fork ${i}`));
  await Promise.all(forks.map((fork) => outcome(add(fork.request(5n)))));
  expect(alarms).toEqual(Array(8).fill(ALARM));
  await add(other().request());
  await outcome(add(other('fork').request(5n)));
  const kept = [...forks.slice(0, 8), other('fork')];
  expect(await offered('fork')).toEqual(kept.map((log) => log.checkpoint()));
});

test('failing proofs raise no alarm: one a minute is kept, the last four, and they displace no fork', async () => {
  const { add, offered, alarms, clock, store } = await holdingFive();
  const send = async (size) => expect(await outcome(add(withJunkProof(5, tree(size))))).toBe('inconsistent');
  await send(6);
  clock.advance(59_999);
  await send(7);
  expect(await store.evidence()).toMatchObject([{ kind: 'unproven', proof: [JUNK] }]);
  expect(alarms).toEqual([]);

  await outcome(add(tree(5, 'a').request(5n)));
  for (let size = 8; size < 18; size++) {
    clock.advance(60_000);
    await send(size);
  }
  await outcome(add(tree(5, 'b').request(5n)));
  expect((await offered('unproven')).toSorted()).toEqual([14, 15, 16, 17].map((n) => tree(n).checkpoint()));
  expect(await offered('fork')).toEqual(['a', 'b'].map((prefix) => tree(5, prefix).checkpoint()));
  expect(alarms).toEqual([ALARM, ALARM]);
});

test('a rival to a tree without a note proves nothing', async () => {
  const { add, store, alarms } = await holdingFive();
  store.faults.read = misreads({ note: undefined });
  expect(await outcome(add(tree(5, 'fork').request(5n)))).toBe('inconsistent');
  expect(await store.evidence()).toMatchObject([{ kind: 'unproven', stored: undefined }]);
  expect(alarms).toEqual([]);
});

test("a fork is called proven only if the log's listed keys verify both sides", async () => {
  const { add, store, alarms, engine, note, clock } = await holdingFive();
  const rekeyed = memoryLog(ORIGIN).append(...leaves(5, 'fork'));
  engine.logs.configure([{ keys: [rekeyed.vkey] }]);
  expect(await outcome(add(rekeyed.request(5n)))).toBe('inconsistent');
  expect(await store.evidence()).toMatchObject([{ kind: 'unproven', stored: note }]);
  expect(alarms).toEqual([]);
  clock.advance(1000);
  engine.logs.configure([{ keys: [rekeyed.vkey, tree(0).vkey] }]);
  await outcome(add(rekeyed.request(5n)));
  expect(alarms).toEqual([ALARM]);
});

test('a fork that loses the race to another engine is kept', async () => {
  const store = inMemory();
  const [a, b] = [await witness({ store }), await witness({ store })];
  const { reached, release } = a.signer.hold();
  const late = outcome(a.add(tree(5, 'fork').request()));
  await reached;
  await b.add(tree(5).request());
  release();
  expect(await late).toBe('conflict');
  expect(a.alarms).toEqual([ALARM]);
});

test('evidence that cannot be written changes no refusal, is reported, and is kept next time', async () => {
  const { add, store, alarms, offered } = await holdingFive();
  const fork = tree(5, 'fork');
  store.faults.write = fails('disk');
  expect(await outcome(add(fork.request(5n)))).toBe('inconsistent');
  expect(alarms.splice(0)).toMatchObject([{ kind: 'trouble' }]);
  store.faults = {};
  await outcome(add(fork.request(5n)));
  expect([await offered('fork'), alarms]).toEqual([[fork.checkpoint()], [ALARM]]);
});
