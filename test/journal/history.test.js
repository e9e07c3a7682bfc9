// `history`, `history check` and `journal.keep`, on the built command.

import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { openCosigner } from '../../src/index.ts';
import { memoryLog } from '../../src/testing.ts';
import {
  expectSigned,
  fork,
  ORIGIN,
  OTHER,
  rawCopy,
  rawCopyOfAll,
  removeDatabase,
  tree,
  twin,
  withDatabase,
  witness,
} from '../state/helpers.js';
import { fakeClock } from '../support/engine.js';
import { start } from '../support/command.js';
import { cosign, expectExit, history } from './helpers.js';

const rootOf = (log) => Buffer.from(log.hash()).toString('base64');
const ofKind = (entries, ...kinds) => entries.filter(({ kind }) => kinds.includes(kind));

/** Signs each of these sizes of one log, each two seconds after the last, and gives the notes. */
async function signAll(w, sizes, clock = fakeClock(Date.now() - 3_600_000)) {
  const cosigner = await openCosigner(w.path('config.json'), { clock });
  const notes = [];
  for (const size of sizes) {
    clock.advance(2000);
    const old = (await cosigner.latest(ORIGIN))?.split('\n')[1] ?? 0;
    notes.push((await cosigner.cosign(tree(size).request(BigInt(old)))).note);
  }
  await cosigner.close();
  return notes;
}

test('every way of signing and every command that changes the state leaves an entry, in one chain of hashes', async () => {
  const w = await witness();
  const own = memoryLog('own.example').append('a');
  w.configure({ logs: [...w.settings().logs, { origin: own.origin, own: true }] });
  let after = (await history(w)).at(-1).index;
  async function expectEntries(action, ...kinds) {
    await action;
    const entries = await history(w, '--after', String(after));
    expect(entries.map(({ kind }) => kind)).toEqual(expect.arrayContaining(kinds));
    after = entries.at(-1).index;
    return entries;
  }

  const server = await w.serve();
  await expectSigned(server, tree(5));
  const line = await server.logged({ msg: 'signed' });
  const [signed] = await expectEntries(server.stop(), 'signed');
  const keys = [w.vkeys[0].split('+')[1]];
  expect(signed).toMatchObject({ index: line.index, origin: ORIGIN, size: '5', root: rootOf(tree(5)), keys });
  expect(line.root).toBe(signed.root);

  w.write('nine', await cosign(w, tree(9), 5n));
  await w.sign(tree(3, OTHER));
  await w.must(['sign-checkpoint'], { input: own.unsignedRequest() });
  const learnt = memoryLog('learnt.example');
  for (const args of [
    ['logs', 'add', learnt.vkey],
    ['logs', 'disable', learnt.origin],
    ['keys', 'add'],
    ['keys', 'retire', w.vkeys[0]],
    ['state', 'ledger', 'second.db'],
    ['state', 'anchor', 'third.db'],
    ['state', 'recover', '--accept', 'nine'],
    ['state', 'release', OTHER],
  ])
    await w.must(args);
  const rest = await expectEntries(undefined, 'signed');
  expect(
    rest.map(({ kind }) => kind).filter((kind, at, all) => kind !== all[at - 1] || kind === 'signed'),
  ).toEqual(
    'signed signed signed logs keys ledger anchor recovered ledger anchor raised released'.split(' '),
  );
  expect(
    (await history(w, '--origin', learnt.origin)).map(({ added, disabled }) => added ?? disabled),
  ).toEqual([1, true]);

  // This is the recipe of docs/history.md.
  let previous = '0'.repeat(64);
  for (const { hash, ...entry } of await history(w)) {
    expect(
      createHash('sha256')
        .update(previous + JSON.stringify(entry))
        .digest('hex'),
    ).toBe(hash);
    previous = hash;
  }
  await expectExit(w.run(['history', 'check']), 0, /sound/);
});

test('history filters by origin, time and index, refuses bad values, and works without the ledger', async () => {
  const w = await witness();
  await signAll(w, [1, 2, 2], fakeClock(Date.parse('2026-01-31T12:00:00Z')));
  await w.sign(tree(3, OTHER));
  const shown = async (...args) =>
    ofKind(await history(w, ...args), 'signed', 'repeated').map(({ kind, size }) => `${kind} ${size}`);
  expect(await shown('--origin', ORIGIN)).toEqual(['signed 1', 'signed 2', 'repeated 2']);
  expect(await shown('--since', '2026-01-31T13:00:04+01:00')).toEqual(['signed 2', 'repeated 2', 'signed 3']);
  expect(await shown('--since', '1h')).toEqual(['signed 3']);
  for (const args of [
    ['--since', 'last week'],
    ['--since', '2026-02-30'],
    ['--after', '0x10'],
  ])
    await expectExit(w.run(['history', ...args]), 2, new RegExp(args[0]));

  removeDatabase(w.place('ledger'));
  expect((await expectExit(w.run(['history']), 0, /ledger is missing/)).stdout).toContain(
    `"${OTHER}"  size 3`,
  );
});

test("an origin's control characters stay text, and a reader may hang up", async () => {
  const odd = memoryLog('odd.example');
  const w = await witness();
  w.configure({ logs: [{ origin: 'odd\u202e\u009b', own: true }] });
  await w.must(['sign-checkpoint'], {
    input: odd.append('a').unsignedRequest().replace('odd.example', 'odd\u202e\u009b'),
  });
  for (const args of [[], ['--json']]) {
    const { stdout } = await w.must(['history', ...args]);
    expect(stdout).toContain('odd\\u');
    expect(stdout).not.toMatch(/[\u202e\u009b]/);
  }
  const { child, done } = start(['history'], { cwd: w.dir });
  child.stdout.destroy();
  expect(await done).toMatchObject({ code: 0, stderr: '' });
});

test('history check finds a changed entry, a missing one, a changed head and a state behind its anchor', async () => {
  const w = await witness();
  await w.sign(tree(5));
  const old = rawCopyOfAll(w);
  await w.sign(tree(9), 5n);
  const latest = rawCopyOfAll(w);
  async function expectFault(fault, copy, damage) {
    withDatabase(w.place(copy), (db) => db.exec(damage));
    expect((await expectExit(w.run(['history', 'check']), 1)).stdout).toMatch(fault);
  }
  await expectFault(
    /FAULT state: entry \d+ does not match/,
    'state',
    'UPDATE journal SET size = 4 WHERE size = 5',
  );
  await w.must(['state', 'restore']);
  await w.must(['history', 'check']);
  await expectFault(/FAULT ledger: entry 2 is missing/, 'ledger', 'DELETE FROM journal WHERE number = 2');
  latest();
  await expectFault(
    /FAULT state: .* not the journal's last/,
    'state',
    'UPDATE heads SET size = 8, note = NULL',
  );
  latest();
  const anchor = rawCopy(w.path('anchor.db'));
  old();
  anchor();
  await expectFault(/FAULT anchor: .* older than its anchor/, 'state', '');
});

test('history check says which cosignatures the journal has, lacks, or no longer reaches', async () => {
  const w = await witness({ config: { journal: { keep: 2 }, anchor: { everySeconds: 0 } } });
  const notes = await signAll(w, [1, 2, 3, 4, 5]);
  const stolen = await twin(w).sign(fork(7), 5n);
  await w.sign(tree(9), 5n);
  const files = { pruned: notes[0], kept: notes[4], stolen, plain: tree(9).checkpoint() };
  for (const [name, note] of Object.entries(files)) w.write(name, note);
  const { stdout } = await w.must(['history', 'check', 'pruned', 'kept', 'plain']);
  expect(stdout.trimEnd().split('\n')).toEqual(
    [/^pruned.*does not reach/, /^kept.*signed in entry/, /^plain.*no valid cosignature/].map((line) =>
      expect.stringMatching(line),
    ),
  );
  expect(
    (await expectExit(w.run(['history', 'check', 'stolen']), 1, /someone else has the key/)).stdout,
  ).toContain('NOT in the journal');
});

test('journal.keep bounds both copies, replays flush no signature, and doctor says how far back it reaches', async () => {
  const w = await witness({ config: { journal: { keep: 20 }, anchor: { everySeconds: 0 } } });
  const before = await history(w);
  await signAll(w, [...Array.from({ length: 60 }, (_, i) => i + 1), ...Array(40).fill(60)]);
  const entries = await history(w);
  expect(ofKind(entries, 'signed').map(({ size }) => Number(size))).toEqual(
    Array.from({ length: 20 }, (_, i) => 41 + i),
  );
  expect(ofKind(entries, 'repeated')).toHaveLength(2);
  expect(entries.slice(0, before.length)).toEqual(before);
  const count = (copy) =>
    withDatabase(w.place(copy), (db) => db.prepare('SELECT count(*) AS n FROM journal').get().n);
  expect([count('state'), count('ledger')]).toEqual([entries.length, entries.length]);
  await w.must(['history', 'check']);
  expect((await w.must(['doctor'])).stdout).toContain(
    `it reaches back to ${ofKind(entries, 'signed')[0].time}`,
  );
});

test('nothing is pruned from the position that was last anchored on', async () => {
  const w = await witness({ config: { journal: { keep: 1 }, anchor: { everySeconds: 3600 } } });
  await signAll(
    w,
    Array.from({ length: 50 }, (_, i) => i + 1),
  );
  expect(ofKind(await history(w), 'signed')).toHaveLength(50);
  for (const size of [51, 52, 53]) await w.sign(tree(size), BigInt(size - 1));
  expect(ofKind(await history(w), 'signed').map(({ size }) => size)).toEqual(['52', '53']);
});
