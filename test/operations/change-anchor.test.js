import { execFileSync } from 'node:child_process';
import { readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { loadConfig } from '../../src/config/load.ts';
import { keyLabel } from '../../src/formats/vkey.ts';
import { handOver } from '../../src/operations/change-anchor.ts';
import { retireKey } from '../../src/operations/edit-keys.ts';
import { anchorFile } from '../../src/store/anchor-file.ts';
import { refusal, tree } from '../engine/helpers.js';
import { rawCopy, removeDatabase } from '../state/helpers.js';
import { fails, faultyStore } from '../support/faults.js';
import { fileKey, tokenKey } from '../support/site.js';
import { tempToken } from '../support/softhsm.js';
import { add, entriesOf, expectGoesOn, usedSite } from './helpers.js';

const LOST = { lost: true };
const NEW = { backend: 'file', path: 'volume/new.db' };
const NONE = { backend: 'none' };
const loseAnchor = (w) => rmSync(w.path('anchor.db'));
const bothBack = (w) => (w.putBack.state(), w.putBack.ledger());

async function expectAnchored(w) {
  expect(await w.records()).toMatchObject([await w.position()]);
  await expectGoesOn(w);
  bothBack(w);
  await expect(w.open()).rejects.toEqual(refusal('held', 'older than its anchor'));
}

describe('state anchor', () => {
  test('moves the anchor, leaves no record behind, and stops a process that has only the old place', async () => {
    const w = await usedSite();
    const engine = await w.open();
    expect(await w.changeAnchor(NEW)).toMatchObject({ stale: [] });
    expect(await anchorFile(w.path('anchor.db')).list()).toEqual([]);
    await expect(engine.addCheckpoint(tree(5).request(5n))).rejects.toEqual(refusal('held', 'anchor'));
    await engine.close();
    await expectAnchored(w);
  });

  test('gives the anchor up, and takes one again without --lost', async () => {
    const w = await usedSite();
    await w.changeAnchor(NONE);
    expect(await anchorFile(w.path('anchor.db')).list()).toEqual([]);
    await w.sign(tree(5), 5n);
    await w.changeAnchor(NEW);
    await expectAnchored(w);
  });

  test('that stopped before the config was saved is finished by running it again', async () => {
    const w = await usedSite();
    const save = () => {
      throw new Error('power cut');
    };
    await expect(w.changeAnchor(NEW, { save })).rejects.toThrow('power cut');
    await w.changeAnchor(NEW);
    await expectAnchored(w);
  });

  test('keeps the anchor if it is given another name for the same file', async () => {
    const w = await usedSite();
    symlinkSync('.', w.path('link'));
    await w.changeAnchor({ backend: 'file', path: 'link/anchor.db' });
    await expectGoesOn(w);
  });

  test('only has to read the old place', async () => {
    const w = await usedSite();
    const old = faultyStore(anchorFile(w.path('anchor.db')));
    const move = () =>
      w.withKeys((keys) => w.state((state) => handOver(state, keys, [old], [anchorFile(w.path('new.db'))])));
    old.faults.list = fails('unplugged');
    await expect(move()).rejects.toEqual(refusal('unavailable', 'anchor'));
    Object.assign(old.faults, { list: undefined, add: fails('not allowed'), remove: fails('not allowed') });
    await move();
    w.settings.anchor = { path: 'new.db' };
    await expectAnchored(w);
  });

  test.each([
    ['a lost anchor', loseAnchor, 'lost its anchor'],
    ['copies that have both gone back', bothBack, 'older than its anchor'],
    [
      'the same under a config that says "none"',
      (w) => (bothBack(w), (w.settings.anchor = NONE)),
      'older than its anchor',
    ],
  ])('refuses %s', async (_, harm, cause) => {
    const w = await usedSite();
    harm(w);
    for (const next of [NEW, NONE])
      await expect(w.changeAnchor(next)).rejects.toEqual(refusal('held', cause));
    expect(w.has('volume')).toBe(false);
  });
});

describe('state anchor --lost', () => {
  test.each([
    ['gone', NEW, loseAnchor],
    ['corrupt', {}, (w) => writeFileSync(w.path('anchor.db'), 'junk'.repeat(2000))],
  ])('replaces an anchor that is %s, and holds no log', async (how, next, lose) => {
    const w = await usedSite();
    lose(w);
    await w.changeAnchor(next, LOST);
    expect((await entriesOf(w, 'ledger.db')).at(-1)).toMatchObject({ kind: 'anchor', lost: true });
    expect(readdirSync(w.dir).some((name) => name.includes('.damaged-'))).toBe(how === 'corrupt');
    await expectAnchored(w);
  });

  test('stops a process that has only the old place', async () => {
    const w = await usedSite({ anchor: { everySeconds: 3600 } });
    const engine = await w.open();
    await add(engine, tree(5), 5n);
    const comeBack = rawCopy(w.path('anchor.db'));
    loseAnchor(w);
    await w.changeAnchor(NEW, LOST);
    comeBack();
    await expect(engine.addCheckpoint(tree(6).request(5n))).rejects.toEqual(
      refusal('held', 'until it is restarted'),
    );
  });

  const halt = (w) =>
    w.state((state) => state.amend('halted', (now) => ({ ...now, halt: { kind: 'behind' } })));
  test.each([
    ['a restored state', (w) => w.putBack.state(), refusal('config', 'do not agree')],
    ['a restored ledger', (w) => w.putBack.ledger(), refusal('config', 'do not agree')],
    ['a lost ledger', (w) => removeDatabase(w.path('ledger.db')), refusal('held', 'ledger is missing')],
    ['a state without a ledger', (w) => w.changeLedger('none'), refusal('held', 'no ledger')],
    ['a halted state', halt, refusal('held', 'signs nothing')],
  ])('refuses %s, and changes nothing', async (_, harm, error) => {
    const w = await usedSite();
    await harm(w);
    loseAnchor(w);
    const before = await entriesOf(w);
    await expect(w.changeAnchor(NEW, LOST)).rejects.toEqual(error);
    expect([await entriesOf(w), w.has('volume'), w.settings.anchor]).toEqual([before, false, undefined]);
  });

  test.each([
    ['the usual place, which the config has mislaid', {}, NEW],
    ['the new place', { anchor: NEW }, NEW],
  ])('refuses if a record fails in %s', async (_, changes, next) => {
    const w = await usedSite(changes);
    bothBack(w);
    w.settings.anchor = { path: 'elsewhere.db' };
    await expect(w.changeAnchor(next, LOST)).rejects.toEqual(refusal('held', 'older than its anchor'));
  });
});

describe('keys retire', () => {
  async function retire(w, index) {
    const name = await w.withKeys(async (keys) => keyLabel(keys[index]));
    w.save();
    await retireKey(loadConfig(w.path('config.json')), name, {});
    const { keys, retiredKeys } = loadConfig(w.path('config.json'));
    Object.assign(w.settings, { keys: w.settings.keys.toSpliced(index, 1), retiredKeys });
    expect(keys).toHaveLength(w.settings.keys.length);
  }

  test('gives a token up only once the other has the current position, and stops a process that has only the first', async () => {
    const token = tempToken();
    execFileSync('softhsm2-util', [
      '--init-token',
      '--free',
      '--label',
      'next',
      '--pin',
      token.pin,
      '--so-pin',
      'so-pin',
    ]);
    const [first, second] = [token.uri(), token.uri().replace('=witness;', '=next;')].map(tokenKey);
    const w = await usedSite({ keys: [first] });
    const engine = await w.open();
    w.settings.keys = [first, second];
    await w.init();
    const beforeSix = rawCopy(w.path('state.db'), w.path('ledger.db'));
    await engine.addCheckpoint(tree(6).request(5n));
    await retire(w, 0);
    const handedOver = (await entriesOf(w)).findLastIndex(({ kind }) => kind === 'anchor') + 1;
    expect(await w.records()).toMatchObject([{ index: handedOver }]);
    await expect(engine.addCheckpoint(tree(6).request(6n))).rejects.toEqual(
      refusal('held', 'until it is restarted'),
    );
    await engine.close();
    beforeSix();
    await expect(w.open()).rejects.toEqual(refusal('held', 'older than its anchor'));
  });

  test('refuses to give up the only place of the anchor, until state anchor has moved that', async () => {
    const w = await usedSite({ keys: [tokenKey(tempToken().uri()), fileKey()] });
    await expect(retire(w, 0)).rejects.toEqual(refusal('config', 'anchor would be lost'));
    await w.changeAnchor(NEW);
    await retire(w, 0);
    await w.run();
    await expectAnchored(w);
  });
});
