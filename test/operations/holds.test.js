// The three kinds of hold, what ends each, and the recoveries that they come from.

import { copyFileSync, cpSync, rmSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { releaseAll, releaseLog } from '../../src/operations/holds.ts';
import { moveIn } from '../../src/operations/move.ts';
import { learnList } from '../../src/service/learn-logs.ts';
import { logNamed } from '../../src/state/head.ts';
import { entry, ORIGIN, refusal, tree } from '../engine/helpers.js';
import { rawCopy, removeDatabase, storedSize } from '../state/helpers.js';
import { cosigner } from '../support/command.js';
import { outcome } from '../support/engine.js';
import { fileKey, FORK, interrupt, OTHER, recoverFrom, site } from '../support/site.js';
import { add, entriesOf, expectGoesOn, usedSite } from './helpers.js';

const head = async ({ state }) => (await state.read(logNamed(ORIGIN))).head;
const show = (engine, note) => outcome(engine.addCheckpoint(`old 0\n\n${note}`));
const LISTED = tree(1, 'leaf', 'listed.example');

/**
 * The state has signed size 4 and then 7, which neither its header nor its anchor shows to have been confirmed. Its
 * ledger is a twin's, which has the fork's size 6 and has learnt a log. `meanwhile` runs after size 7.
 */
async function parted({ twins = FORK, meanwhile = (w) => w.putBack.anchor() } = {}) {
  const w = await usedSite();
  for (const putBack of Object.values(w.putBack)) putBack();
  const twin = site(w.settings);
  cpSync(w.dir, twin.dir, { recursive: true });
  const four = (await w.sign(tree(4), 3n)).note;
  const seven = (await w.sign(tree(7), 4n)).note;
  await meanwhile(w);
  const six = (await twin.sign(twins, 3n)).note;
  await twin.run(({ state, logs }) => learnList(state, logs, [entry(LISTED)], 'list'));
  copyFileSync(twin.path('ledger.db'), w.path('ledger.db'));
  return { ...w, four, six, seven };
}

/** Runs `state recover` with these arguments and this checkpoint. */
function recoverCommand(w, note, ...args) {
  w.save();
  writeFileSync(w.path('note'), note);
  return cosigner(['state', 'recover', ...args, 'note'], { cwd: w.dir });
}

describe('a recovery', () => {
  test('from copies that have parted takes the larger tree and every log, and sets the ledger aside', async () => {
    const w = await parted();
    const events = [];
    const [aside, ...more] = await w.accept({ onEvent: (event) => events.push(event) });
    expect([storedSize(aside), more]).toEqual([6, []]);
    expect((await entriesOf(w, aside)).at(-1).reason).toContain('retires');
    expect((await entriesOf(w)).filter(({ kind }) => kind === 'signed')).toHaveLength(3);
    expect(events).toEqual([{ kind: 'conflict', origin: ORIGIN }]);
    const engine = await w.open();
    expect(await head(engine)).toMatchObject({ size: 7n, hold: { kind: 'disputed', size: 6n } });
    await releaseAll(engine.state);
    expect(await add(engine, LISTED)).toBe('ok');
  });

  const asBackup = (w) => w.backUp('backup.db').then(() => (w.restore('backup.db'), w.putBack.anchor()));
  test.each([
    ['the anchor names', { meanwhile: () => {} }, 7n],
    ['a backup has', { meanwhile: asBackup }, 7n],
    ['the ledger has', { twins: tree(3).append(...'abcdef') }, 9n],
  ])('disputes no tree that %s, since that was confirmed', async (_, how, size) => {
    const w = await parted(how);
    await w.accept();
    const engine = await w.open();
    expect([(await head(engine)).size, (await head(engine)).hold]).toEqual([size, undefined]);
    expect(await recoverFrom(engine, size === 7n ? w.six : w.seven)).toBe('older');
  });

  test("lets no dispute go below the state's own last confirmed tree", async () => {
    const w = await parted({ twins: tree(3) });
    await w.accept();
    expect(await w.run(head)).toMatchObject({ hold: { kind: 'disputed', size: 4n } });
  });

  test('without any ledger disputes the trees that were never confirmed, and no other', async () => {
    const w = await parted();
    removeDatabase(w.path('ledger.db'));
    await w.accept();
    const engine = await w.open();
    expect(await head(engine)).toMatchObject({ size: 7n, hold: { kind: 'disputed', size: 4n } });
    expect([await recoverFrom(engine, w.three), await recoverFrom(engine, w.six)]).toEqual([
      'older',
      'lowered',
    ]);
  });

  test('of a state that has been moved warns of its copy, and ends no hold', async () => {
    const w = await usedSite();
    const copy = site({ ...w.settings, keys: [fileKey(w.path('key.pem'))] });
    await copy.withKeys((keys) => moveIn(copy.config(), keys, { source: w.path('state.db') }));
    const { code, stdout, stderr } = await recoverCommand(w, w.five, '--accept');
    expect({ code, stdout }).toEqual({ code: 1, stdout: '' });
    expect(stderr).toMatch(/^Warning: this state had been moved.*Destroy that copy/);
    expect(stderr).not.toContain('no other copy');
    expect(await outcome(w.sign(tree(6), 5n))).toBe('held');
  });

  test('from a ledger that is merely behind or ahead disputes nothing, and sets nothing aside', async () => {
    for (const copy of ['state', 'ledger']) {
      const w = await usedSite();
      w.putBack[copy]();
      expect(await w.accept()).toEqual([]);
      expect(await w.state(releaseAll)).toEqual({ ended: true, held: [] });
      await expectGoesOn(w);
    }
  });

  test('retires the old ledger, so that a copy of the old state cannot sign with it', async () => {
    const w = await usedSite({ anchor: { backend: 'none' } });
    await w.accept({ newLedger: 'new.db' });
    w.putBack.state();
    w.settings.ledger = 'ledger.db';
    await expect(w.sign(tree(6), 5n)).rejects.toEqual(refusal('held', 'not the one that the state uses'));
  });

  test('follows a retired ledger to its successor, and does without that only if it is told to', async () => {
    const w = await usedSite();
    await w.changeLedger('second.db');
    await w.sign(tree(7), 5n);
    const putSecondBack = rawCopy(w.path('second.db'));
    removeDatabase(w.path('second.db'));
    w.putBack.state();
    w.settings.ledger = 'ledger.db';
    await expect(w.accept()).rejects.toEqual(refusal('held', 'not the one that the state uses'));
    putSecondBack();
    await w.accept();
    expect(await w.run(head)).toMatchObject({ size: 7n });
  });

  test.each([
    ['a restored state', usedSite, (w) => w.putBack.state(), 5n],
    ['a lost state and anchor', usedSite, (w) => (w.lose(), rmSync(w.path('anchor.db'))), 5n],
    ['copies that have parted', parted, () => {}, 7n],
  ])('of %s is finished by running it again, wherever it stopped', async (_, make, harm, size) => {
    const w = await make();
    harm(w);
    const startAgain = rawCopy(...['state.db', 'ledger.db', 'anchor.db'].map(w.path));
    let writes = 0;
    while (await interrupt(w.accept, 'after', ++writes)) {
      await w.accept();
      await w.run(async (engine) => {
        expect([(await head(engine)).size, await add(engine, tree(8), size)]).toEqual([size, 'held']);
      });
      expect(storedSize(w.path('ledger.db'))).toBe(Number(size));
      startAgain();
    }
    expect(writes).toBeGreaterThan(4);
  });
});

test.each([
  ['halts the state', false],
  ['becomes the head, if a recovery explains its loss', true],
])('our checkpoint without a proof, for a log that is not held, %s', async (_, isRecovered) => {
  const w = await usedSite();
  for (const putBack of Object.values(w.putBack)) putBack();
  if (isRecovered) await w.accept().then(() => w.state(releaseAll));
  const engine = await w.open();
  expect(await outcome(recoverFrom(engine, w.five))).toBe(isRecovered ? 'ok' : 'inconsistent');
  expect([(await head(engine)).size, await add(engine, FORK, 3n)]).toEqual([
    5n,
    isRecovered ? 'conflict' : 'held',
  ]);
});

test('a key that awaits an import is freed only by a checkpoint that the recovery itself takes', async () => {
  const elsewhere = await usedSite();
  const w = await usedSite();
  await w.accept();
  w.settings.keys.push(fileKey(elsewhere.path('key.pem')));
  await w.init();
  for (const args of [[elsewhere.five], [elsewhere.three, '--accept']]) {
    await recoverCommand(w, ...args);
    await expect(w.open()).rejects.toEqual(refusal('held', 'may have signed elsewhere'));
  }
  await recoverCommand(w, elsewhere.five, '--accept');
  await expectGoesOn(w);
});

describe('a log that is held', () => {
  const KINDS = {
    async recovery() {
      const w = await usedSite();
      await w.accept();
      return { w, newest: w.five, size: 5n };
    },
    async 'forgotten cosignature'() {
      const w = await usedSite();
      for (const putBack of Object.values(w.putBack)) putBack();
      await w.accept();
      await w.run((engine) => show(engine, w.five));
      return { w, newest: w.five, size: 5n };
    },
    async dispute() {
      const w = await parted();
      await w.accept();
      return { w, newest: w.seven, size: 7n };
    },
  };

  test.each(Object.keys(KINDS))('for a %s is let go by its newest checkpoint or by name', async (kind) => {
    const { w, newest, size } = await KINDS[kind]();
    const holdAgain = rawCopy(...['state.db', 'ledger.db', 'anchor.db'].map(w.path));
    const ways = [
      [(engine) => recoverFrom(engine, w.three), 'held'],
      [({ state }) => releaseAll(state), kind === 'recovery' ? 'ok' : 'held'],
      [({ state }) => releaseLog(state, ORIGIN, true), 'ok'],
      [(engine) => recoverFrom(engine, newest), 'ok'],
    ];
    for (const [way, result] of ways) {
      await w.run(async (engine) => {
        await way(engine);
        expect([(await head(engine)).size, await add(engine, tree(8), size)]).toEqual([size, result]);
      });
      holdAgain();
    }
  });

  test("for a dispute may go down to the smaller copy's tree, and no further", async () => {
    const { w } = await KINDS.dispute();
    const engine = await w.open();
    expect(await recoverFrom(engine, w.four)).toBe('older');
    expect((await recoverCommand(w, w.six)).stdout).toBe(`${ORIGIN}: lowered to size 6\n`);
    expect(await add(engine, FORK.fork().append('more'), 6n)).toBe('ok');
  });

  test('for a dispute goes down no more once our cosignature shows that its tree has left', async () => {
    const { w } = await KINDS.dispute();
    const engine = await w.open();
    await show(engine, w.seven);
    expect(await head(engine)).toMatchObject({ hold: { kind: 'forgotten' } });
    expect(await recoverFrom(engine, w.six)).toBe('older');
  });

  test('for a reason of its own stays so through a second recovery, and holds no other log', async () => {
    const { w } = await KINDS['forgotten cosignature']();
    await w.accept();
    const engine = await w.open();
    await releaseAll(engine.state);
    expect([await add(engine, tree(6), 5n), await add(engine, tree(1, 'leaf', OTHER))]).toEqual([
      'held',
      'ok',
    ]);
  });
});
