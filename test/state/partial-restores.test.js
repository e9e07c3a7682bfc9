// Restores that take back only some files or rows, and copies that are left lying about.

import { copyFileSync, cpSync, lstatSync, mkdirSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { openFileSigner } from '../../signers/file.ts';
import { createCosigner, sqliteStore } from '../../src/index.ts';
import { changeLedger } from '../../src/operations/change-ledger.ts';
import { releaseAll } from '../../src/operations/holds.ts';
import { moveIn } from '../../src/operations/move.ts';
import { accept } from '../../src/operations/recover.ts';
import { restore } from '../../src/operations/restore.ts';
import { fileKey, FORK, OTHER, recoverFrom, signedSite, site } from '../support/site.js';
import { NAME, refusal, tree } from '../engine/helpers.js';
import { outcome } from '../support/engine.js';

const NO_ANCHOR = { anchor: { backend: 'none' } };
const ALL = ['header', 'heads', 'journal'];

/** Both copies have cosigned size 5, and were at size 3 in `old-state.db` and `old-ledger.db`. */
async function withSnapshots(changes) {
  const w = site({ ledger: 'ledger.db', ...changes });
  await w.init();
  await w.sign(tree(3));
  for (const name of ['state.db', 'ledger.db'])
    if (w.has(name)) copyFileSync(w.path(name), w.path(`old-${name}`));
  await w.sign(tree(5), 3n);
  /** Old heads under a new header are what a stale -wal file leaves. */
  const goBack = (name, tables) =>
    w.sql((db) => {
      db.exec(`ATTACH '${w.path(`old-${name}`)}' AS old`);
      for (const table of tables)
        db.exec(`DELETE FROM main.${table}; INSERT INTO main.${table} SELECT * FROM old.${table}`);
    }, name);
  return { ...w, goBack };
}

describe.each([
  ['state.db', 'ledger.db'],
  ['ledger.db', 'state.db'],
])('old heads under the latest header of %s', (mixed, other) => {
  test('are repaired from the other copy', async () => {
    const w = await withSnapshots();
    w.goBack(mixed, ['heads']);
    expect(await outcome(w.sign(FORK, 3n))).toBe('conflict');
    w.goBack(other, ALL);
    expect([await outcome(w.sign(FORK, 3n)), await outcome(w.sign(tree(6), 5n))]).toEqual(['conflict', 'ok']);
  });

  test('do not pass the anchor for an old other copy', async () => {
    const w = await withSnapshots();
    w.goBack(mixed, ['heads']);
    w.goBack(other, ALL);
    await outcome(w.state((state) => state.read()));
    const cause = mixed === 'state.db' ? 'older than its anchor' : 'the ledger is damaged';
    await expect(w.sign(FORK, 3n)).rejects.toEqual(refusal('held', cause));
  });

  test('do not hide from a running process that the other copy has gone back', async () => {
    const w = await withSnapshots(NO_ANCHOR);
    const engine = await w.open();
    w.goBack(mixed, ['heads']);
    w.goBack(other, ALL);
    expect(await outcome(engine.addCheckpoint(FORK.request(3n)))).toBe('held');
    expect(w.sql((db) => db.prepare('SELECT json FROM header').get().json)).toContain('rolled back');
  });
});

test('heads that go back under a running process are noticed without a ledger', async () => {
  const w = await withSnapshots({ ledger: 'none' });
  const engine = await w.open();
  w.goBack('state.db', ['heads']);
  await expect(engine.addCheckpoint(FORK.request(3n))).rejects.toEqual(
    refusal('held', 'missing or out of date'),
  );
});

test('a later journal does not vouch for an old header', async () => {
  const w = await withSnapshots({ ledger: 'none' });
  w.goBack('state.db', ['header', 'heads']);
  await expect(w.sign(FORK, 3n)).rejects.toEqual(refusal('held', 'older than its anchor'));
});

describe('a folder that was copied uses its own ledger, and not the one that was left behind', () => {
  async function copied() {
    const left = await withSnapshots(NO_ANCHOR);
    const w = site(left.settings);
    cpSync(left.dir, w.dir, { recursive: true });
    return w;
  }

  test('in a program that names no ledger', async () => {
    const w = await copied();
    const keys = [await openFileSigner(w.path('key.pem'), 'ed25519')];
    const store = sqliteStore(w.path('state.db'));
    const cosigner = await createCosigner({ name: NAME, keys, store, logs: w.settings.logs, clock: w.clock });
    await cosigner.cosign(tree(7).request(5n));
    await cosigner.close();
    w.restore('old-state.db');
    await expect(w.sign(tree(5).append('x'), 5n)).rejects.toMatchObject({ code: 'conflict', size: 7n });
  });

  test('as the source of a move', async () => {
    const w = await copied();
    await w.sign(tree(7), 5n);
    w.restore('old-state.db');
    Object.assign(w.settings, { state: 'moved.db', ledger: 'none' });
    await w.withKeys((keys) => moveIn(w.config(), keys, { source: w.path('state.db') }));
    await expect(w.sign(tree(5).append('x'), 5n)).rejects.toMatchObject({ code: 'conflict', size: 7n });
  });
});

test('a change of ledger refuses a copy of the ledger, and stops a process that still has the old one', async () => {
  const w = await withSnapshots();
  const change = (place) => w.withKeys((keys) => changeLedger(w.config(), keys, place));
  await expect(change('old-ledger.db')).rejects.toEqual(refusal('config', 'is a copy of the ledger'));
  const engine = await w.open();
  await change('new.db');
  await expect(engine.addCheckpoint(tree(6).request(5n))).rejects.toEqual(
    refusal('held', 'not the one that the state uses'),
  );
});

test.each(['before', 'after'])(
  'a cosignature that is shown %s a recovery keeps an older one from ending the hold',
  async (when) => {
    const w = await signedSite(NO_ANCHOR);
    w.restore('old.db');
    const show = () =>
      expect(w.run((engine) => engine.addCheckpoint(`old 3\n\n${w.five}`))).rejects.toEqual(
        refusal('held', 'forgotten'),
      );
    if (when === 'before') await show();
    await w.accept();
    if (when === 'after') await w.state(releaseAll).then(show);
    const engine = await w.open();
    expect([
      await recoverFrom(engine, w.three),
      await outcome(engine.addCheckpoint(FORK.request(3n))),
    ]).toEqual(['older', 'held']);
    expect(await recoverFrom(engine, w.five)).toBe('confirmed');
  },
);

test("a recovery changes nothing if the anchor's volume is away, or its new ledger is no ledger", async () => {
  const w = await withSnapshots({ anchor: { path: 'volume/anchor.db' } });
  const before = await w.header();
  await expect(w.withKeys((keys) => accept(w.config(), keys, { newLedger: 'old-state.db' }))).rejects.toEqual(
    refusal('config', 'a place of its own'),
  );
  renameSync(w.path('volume'), w.path('away'));
  await expect(w.accept()).rejects.toEqual(refusal('unavailable', 'anchor'));
  expect([await w.header(), w.has('volume')]).toEqual([before, false]);
});

test('a restore keeps a linked state on its volume', async () => {
  const w = await withSnapshots();
  mkdirSync(w.path('volume'));
  rmSync(w.path('state.db'));
  symlinkSync('volume/state.db', w.path('state.db'));
  await w.withKeys((keys) => restore(w.config(), keys));
  expect([lstatSync(w.path('state.db')).isSymbolicLink(), w.has('volume/state.db')]).toEqual([true, true]);
  expect(await outcome(w.sign(tree(1, 'leaf', OTHER)))).toBe('ok');
});

test('--unused-key, however often it is given, frees no key but the newest', async () => {
  const elsewhere = site({ keys: [fileKey(), fileKey('new.pem')] });
  await elsewhere.init();
  const w = site({ keys: [fileKey(elsewhere.path('key.pem'))] });
  await w.init();
  w.settings.keys.push(fileKey(elsewhere.path('new.pem')));
  for (const freed of [1, 0]) {
    const { vouched, waiting } = await w.init(true);
    expect([vouched.length, waiting]).toEqual([freed, expect.stringContaining('may have signed elsewhere')]);
  }
});
