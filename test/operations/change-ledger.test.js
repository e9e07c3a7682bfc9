import { mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { refusal, tree } from '../engine/helpers.js';
import { rawCopy, removeDatabase, storedSize } from '../state/helpers.js';
import { outcome } from '../support/engine.js';
import { FORK, interrupt } from '../support/site.js';
import { add, entriesOf, expectGoesOn, usedSite } from './helpers.js';

const LOST = { lost: true };
const loseLedger = (w) => removeDatabase(w.path('ledger.db'));

describe('state ledger --lost', () => {
  test.each([
    ['gone', 'new.db', loseLedger],
    ['gone', 'ledger.db', loseLedger],
    ['gone', 'none', loseLedger],
    ['corrupt', 'ledger.db', (w) => writeFileSync(w.path('ledger.db'), 'junk'.repeat(2000))],
  ])('replaces a ledger that is %s by %s, and holds no log', async (how, place, lose) => {
    const w = await usedSite();
    lose(w);
    await expect(w.changeLedger(place)).rejects.toEqual(refusal('held', 'ledger'));
    await w.changeLedger(place, LOST);
    expect(await entriesOf(w)).toContainEqual(expect.objectContaining({ kind: 'ledger', lost: true }));
    await expectGoesOn(w);
    expect(w.has(place) && storedSize(w.path(place))).toBe(place !== 'none' && 6);
    expect(readdirSync(w.dir).some((name) => name.includes('.damaged-'))).toBe(how === 'corrupt');
  });

  test('replaces a ledger whose volume is gone, which never serves again if it returns', async () => {
    const w = await usedSite({ ledger: 'volume/ledger.db' });
    const engine = await w.open();
    renameSync(w.path('volume'), w.path('away'));
    await w.changeLedger('other/ledger.db', LOST);
    renameSync(w.path('away'), w.path('volume'));
    expect(await add(engine, tree(5).append('x'), 5n)).toBe('held');
    await expectGoesOn(w);
  });

  const halt = (w) =>
    w.state((state) => state.amend('halted', (now) => ({ ...now, halt: { kind: 'behind' } })));
  test.each([
    ['a restored state', (w) => w.putBack.state(), 'older than its anchor'],
    ['a state that has lost its anchor too', (w) => rmSync(w.path('anchor.db')), 'no anchor'],
    [
      'a state that the config gives no anchor',
      (w) => (w.settings.anchor = { backend: 'none' }),
      'no anchor',
    ],
    ['a state that has given its anchor up', (w) => w.changeAnchor({ backend: 'none' }), 'no anchor'],
    ['a halted state', halt, 'signs nothing'],
    ['a backup', (w) => w.backUp('backup.db').then(() => w.restore('backup.db')), 'backup'],
    [
      'a state that has lost a tree',
      (w) => void w.sql((db) => db.exec('DELETE FROM heads')),
      'trees are missing',
    ],
  ])('refuses %s, and changes nothing', async (_, harm, cause) => {
    const w = await usedSite();
    await harm(w);
    loseLedger(w);
    const before = await entriesOf(w);
    await expect(w.changeLedger('new.db', LOST)).rejects.toEqual(refusal('held', cause));
    expect([await entriesOf(w), w.has('new.db')]).toEqual([before, false]);
  });

  test('refuses a ledger that can be read, wherever the config says that it is, and a state that has none', async () => {
    const w = await usedSite();
    for (w.settings.ledger of ['new.db', 'none', 'ledger.db'])
      await expect(w.changeLedger('new.db', LOST)).rejects.toEqual(refusal('config', 'can be read'));
    await expect(w.changeLedger('ledger.db', LOST)).rejects.toEqual(refusal('config', 'can be read'));
    await w.changeLedger('none');
    await expect(w.changeLedger('new.db', LOST)).rejects.toEqual(
      refusal('config', 'no ledger that could be lost'),
    );
  });

  test('refuses a state from before a change of ledger, or from before a recovery', async () => {
    const w = await usedSite();
    await w.changeLedger('second.db');
    await w.sign(tree(7), 5n);
    removeDatabase(w.path('second.db'));
    w.putBack.state();
    await expect(w.changeLedger('new.db', LOST)).rejects.toEqual(refusal('held', 'older than its anchor'));
    const recovered = await usedSite();
    await recovered.accept({ newLedger: 'second.db' });
    removeDatabase(recovered.path('second.db'));
    recovered.putBack.state();
    recovered.putBack.anchor();
    await expect(recovered.changeLedger('new.db', LOST)).rejects.toEqual(refusal('held', 'not the latest'));
  });

  test('gives up the place that an interrupted change was to fill, and holds no log', async () => {
    const w = await usedSite();
    await interrupt(() => w.changeLedger('unusable.db'), 'after', 1);
    await expect(w.changeLedger('new.db')).rejects.toEqual(
      refusal('held', 'not the one that the state uses'),
    );
    await w.changeLedger('new.db', LOST);
    await expectGoesOn(w);
  });

  test("does not overwrite another state's ledger", async () => {
    const [w, stranger] = [await usedSite(), await usedSite()];
    loseLedger(w);
    const before = await entriesOf(w);
    await expect(w.changeLedger(stranger.path('ledger.db'), LOST)).rejects.toEqual(
      refusal('config', 'another state'),
    );
    expect(await entriesOf(w)).toEqual(before);
    await expectGoesOn(stranger);
  });
});

describe('an interrupted state ledger', () => {
  test.each([
    ['ledger.db', 'new.db', false],
    ['ledger.db', 'none', false],
    ['none', 'new.db', false],
    ['ledger.db', 'new.db', true],
    ['ledger.db', 'none', true],
  ])(
    'from %s to %s, lost %s, is finished by running it again, wherever it stopped',
    async (ledger, place, lost) => {
      const w = await usedSite({ ledger });
      if (lost) loseLedger(w);
      const startAgain = rawCopy(...['state.db', 'ledger.db', 'new.db', 'anchor.db'].map(w.path));
      let writes = 0;
      while (await interrupt(() => w.changeLedger(place, { lost }), 'after', ++writes)) {
        // Once the state has let go of a lost ledger, a start would fill a new one at the config's place.
        if (!lost) expect(await outcome(w.sign(FORK, 3n))).not.toBe('ok');
        await w.changeLedger(place, { lost });
        await expectGoesOn(w);
        expect(w.has(place) && storedSize(w.path(place))).toBe(place !== 'none' && 6);
        startAgain();
        w.settings.ledger = ledger;
      }
      expect(writes).toBeGreaterThan(1);
    },
  );

  test('is not what a restored state and the ledger that it once retired are', async () => {
    const w = await usedSite();
    await w.changeLedger('none');
    await w.sign(tree(7), 5n);
    w.putBack.state();
    w.settings.ledger = 'ledger.db';
    const before = await entriesOf(w);
    await expect(w.changeLedger('none')).rejects.toEqual(refusal('held', 'older than its anchor'));
    expect(await entriesOf(w)).toEqual(before);
  });
});

test('state ledger refuses copies that have both gone back, and a place that holds something else', async () => {
  const w = await usedSite();
  mkdirSync(w.path('folder'));
  await w.backUp('backup.db');
  for (const place of ['folder', 'backup.db']) expect(await outcome(w.changeLedger(place))).not.toBe('ok');
  await expectGoesOn(w);
  w.putBack.state();
  w.putBack.ledger();
  await expect(w.changeLedger('new.db')).rejects.toEqual(refusal('held', 'older than its anchor'));
  expect(w.has('new.db')).toBe(false);
});

test('a restored state does not refill a later ledger whose volume is only unmounted', async () => {
  const w = await usedSite();
  const back = rawCopy(w.path('state.db'), w.path('anchor.db'));
  await w.changeLedger('volume/ledger.db');
  await w.sign(tree(9), 5n);
  back();
  w.settings.ledger = 'ledger.db';
  renameSync(w.path('volume'), w.path('unmounted'));
  await expect(w.changeLedger('volume/ledger.db')).rejects.toEqual(refusal('held', 'Mount its volume'));
  renameSync(w.path('unmounted'), w.path('volume'));
  await w.changeLedger('volume/ledger.db');
  await expect(w.sign(tree(6), 5n)).rejects.toMatchObject({ code: 'conflict', size: 9n });
});

test('removing the ledger again does not erase the halt of a state that was restored to before that', async () => {
  const w = await usedSite();
  const back = rawCopy(w.path('state.db'), w.path('anchor.db'));
  await w.changeLedger('none');
  const engine = await w.open();
  await engine.addCheckpoint(tree(9).request(5n));
  back();
  expect(await add(engine, tree(6), 5n)).not.toBe('ok');
  await engine.close();
  w.settings.ledger = 'ledger.db';
  await expect(w.changeLedger('none')).rejects.toEqual(refusal('held', 'recover --accept'));
});
