// The three kinds of hold, what ends each, and the recoveries that they come from.

import { copyFileSync, cpSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { releaseAll, releaseLog } from '../../src/operations/holds.ts';
import { learnList } from '../../src/service/learn-logs.ts';
import { logNamed } from '../../src/state/head.ts';
import { entry, ORIGIN, refusal, tree } from '../engine/helpers.js';
import { rawCopy, removeDatabase, storedSize } from '../state/helpers.js';
import { outcome } from '../support/engine.js';
import { FORK, interrupt, OTHER, recoverFrom, site } from '../support/site.js';
import { add, entriesOf, expectGoesOn, usedSite } from './helpers.js';

const head = async ({ state }) => (await state.read(logNamed(ORIGIN))).head;
const show = (engine, note) => outcome(engine.addCheckpoint(`old 0\n\n${note}`));
const LISTED = tree(1, 'leaf', 'listed.example');

/** The state has the fork's size 6. Its ledger is a twin's, which has size 7 of the honest log and has learnt a log. */
async function parted() {
  const w = await usedSite();
  w.putBack.state();
  w.putBack.ledger();
  w.putBack.anchor();
  const twin = site(w.settings);
  cpSync(w.dir, twin.dir, { recursive: true });
  const six = (await w.sign(FORK, 3n)).note;
  const seven = (await twin.sign(tree(7), 3n)).note;
  await twin.run(({ state, logs }) => learnList(state, logs, [entry(LISTED)], 'list'));
  copyFileSync(twin.path('ledger.db'), w.path('ledger.db'));
  return { ...w, six, seven };
}

describe('a recovery', () => {
  test('from copies that have parted takes the larger tree and every log, and sets the ledger aside', async () => {
    const w = await parted();
    const events = [];
    const [aside, ...more] = await w.accept({ onEvent: (event) => events.push(event) });
    expect([storedSize(aside), more]).toEqual([7, []]);
    expect((await entriesOf(w, aside)).at(-1).reason).toContain('retires');
    expect((await entriesOf(w)).filter(({ kind }) => kind === 'signed')).toHaveLength(2);
    expect(events).toEqual([{ kind: 'conflict', origin: ORIGIN }]);
    const engine = await w.open();
    expect(await head(engine)).toMatchObject({ size: 7n, hold: { kind: 'disputed', size: 6n } });
    await releaseAll(engine.state);
    expect(await add(engine, LISTED)).toBe('ok');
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
    expect([await recoverFrom(engine, w.five), await recoverFrom(engine, w.six)]).toEqual([
      'older',
      'raised',
    ]);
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
