// When the anchor is written, and what other processes and crashes can do between its steps.

import { rmSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Anchor } from '../../src/state/anchor.ts';
import { withKeys } from '../../src/state/identity.ts';
import { acceptState } from '../../src/operations/accept.ts';
import { openState } from '../../src/service/open.ts';
import { originHash } from '../../src/formats/checkpoint.ts';
import { anchorFile } from '../../src/store/anchor-file.ts';
import { NAME, ORIGIN, refusal, tree } from '../engine/helpers.js';
import { outcome } from '../support/engine.js';
import { fails, failsAfter, faultyStore } from '../support/faults.js';
import { FORK, openWith, signedSite, site } from '../support/site.js';

const breakable = (w) => faultyStore(anchorFile(w.path('anchor.db')));
const isCurrent = async (w) =>
  (await w.records()).map(({ hash }) => hash).join() === (await w.position()).hash;

function fakeTimers() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
}

/** A state that `init` has got as far as making, without an anchor yet. */
async function halfMade(w, replaced = []) {
  const state = await openState(w.config(), { create: true });
  await state.create();
  const formerIds = replaced.map((id) => ({ id, through: 0 }));
  await w.withKeys((keys) => state.amend('keys', (now) => ({ ...withKeys(now, keys, keys), formerIds })));
  await state.close();
}

describe('the anchor is written', () => {
  test('before the first signature, then once a period while the state changes, and at a clean stop', async () => {
    fakeTimers();
    const w = site();
    await w.init();
    const place = breakable(w);
    const engine = await openWith(w, { place, everySeconds: 10 });
    await engine.addCheckpoint(tree(1).request());
    expect(await w.records()).toMatchObject([{ signed: true }]);
    place.faults.add = vi.fn((real) => real());
    for (const size of [2, 3]) await engine.addCheckpoint(tree(size).request(BigInt(size - 1)));
    await vi.advanceTimersByTimeAsync(9999);
    expect(await isCurrent(w)).toBe(false);
    await vi.advanceTimersByTimeAsync(1);
    expect(await isCurrent(w)).toBe(true);
    await vi.advanceTimersByTimeAsync(100_000);
    expect(place.faults.add).toHaveBeenCalledTimes(1);
    await engine.addCheckpoint(tree(4).request(3n));
    await vi.advanceTimersByTimeAsync(10_000);
    expect(await isCurrent(w)).toBe(true);
    await engine.addCheckpoint(tree(5).request(4n));
    await engine.close();
    expect(await isCurrent(w)).toBe(true);
  });

  test('at the start after a crash, and not at a start that finds nothing new', async () => {
    const w = await signedSite();
    const crashed = await openWith(w, { everySeconds: 3600 });
    for (const size of [6, 7]) await crashed.addCheckpoint(tree(size).request(BigInt(size - 1)));
    await crashed.state.close();
    expect(await isCurrent(w)).toBe(false);
    await w.open();
    expect(await isCurrent(w)).toBe(true);
    const place = breakable(w);
    place.faults.add = fails('worn out');
    expect(await outcome(openWith(w, { place }))).toBe('ok');
  });

  test.each([
    [0, 'held'],
    [3600, 'ok'],
  ])('every %i s, so a raw copy from just before a crash gives %s', async (everySeconds, result) => {
    const w = await signedSite();
    const crashed = await openWith(w, { everySeconds });
    w.clock.advance(1000);
    await crashed.addCheckpoint(tree(5).request(5n));
    w.rawCopy('recent.db');
    await crashed.addCheckpoint(tree(6).request(5n));
    await crashed.state.close();
    w.restore('recent.db');
    expect(await outcome(w.sign(tree(5).append('x'), 5n))).toBe(result);
  });
});

test('a periodic write that fails is reported, and stops every reply until one succeeds', async () => {
  fakeTimers();
  const w = await signedSite();
  const [place, onTrouble] = [breakable(w), vi.fn()];
  const engine = await openWith(w, { place, everySeconds: 10, onTrouble });
  w.clock.advance(1000);
  await engine.addCheckpoint(tree(5).request(5n));
  place.faults.add = fails('disk full');
  await engine.addCheckpoint(tree(6).request(5n));
  const reported = new Promise((resolve) => onTrouble.mockImplementation(resolve));
  await vi.advanceTimersByTimeAsync(10_000);
  await reported;
  expect(onTrouble).toHaveBeenCalledExactlyOnceWith(refusal('unavailable', 'anchor'));
  expect(await outcome(engine.addCheckpoint(tree(7).request(6n)))).toBe('unavailable');
  expect(await outcome(engine.latest(originHash(ORIGIN), 'public'))).toBe('unavailable');
  place.faults.add = undefined;
  expect(await outcome(engine.addCheckpoint(tree(7).request(6n)))).toBe('ok');
});

test.each([
  ['add', 'before', fails],
  ['add', 'after', failsAfter],
  ['remove', 'before', fails],
  ['remove', 'after', failsAfter],
])('a failure to %s a record, %s the work, neither lowers nor loses the anchor', async (step, _, fault) => {
  const w = await signedSite();
  const place = breakable(w);
  const crashed = await openWith(w, { place });
  place.faults[step] = fault('power cut');
  expect(await outcome(crashed.addCheckpoint(tree(6).request(5n)))).toBe('unavailable');
  await crashed.state.close();
  w.rawCopy('latest.db');
  w.restore('old.db');
  await expect(w.open()).rejects.toEqual(refusal('held', 'older than its anchor'));
  w.restore('latest.db');
  await w.run();
  expect(await isCurrent(w)).toBe(true);
});

test('a state that goes back while it serves halts every engine, even without an anchor', async () => {
  const w = await signedSite({ anchor: { backend: 'none' } });
  const [a, b] = [await w.open(), await w.open()];
  w.rawCopy('five.db');
  await a.addCheckpoint(tree(6).request(5n));
  w.sql((db) =>
    db.exec(`ATTACH '${w.path('five.db')}' AS old;
             REPLACE INTO heads SELECT * FROM old.heads; REPLACE INTO header SELECT * FROM old.header;
             DELETE FROM journal WHERE number NOT IN (SELECT number FROM old.journal)`),
  );
  for (const engine of [a, b])
    await expect(engine.addCheckpoint(tree(5).append('x').request(5n))).rejects.toEqual(
      refusal('held', 'rolled back'),
    );
});

test('a state file that is replaced while it serves signs nothing', async () => {
  const w = await signedSite();
  const engine = await w.open();
  w.restore('old.db');
  await expect(engine.addCheckpoint(FORK.request(3n))).rejects.toEqual(
    refusal('held', 'older than its anchor'),
  );
});

describe('no healthy state is halted when, between the reads of anchor and state, another process', () => {
  /** Runs `action` after the search with this number has been made, and before it is answered. */
  function meddling(w, search, action) {
    const place = breakable(w);
    place.faults.list = async (real) => {
      const found = await real();
      if (--search === 0) await action();
      return found;
    };
    return place;
  }

  test('signs', async () => {
    const w = await signedSite();
    const place = breakable(w);
    place.faults.list = (real) => ((place.faults.list = undefined), w.sign(tree(6), 5n).then(real));
    expect(await outcome(openWith(w, { place }))).toBe('ok');
  });

  test('replaces the record, so that one search misses it', async () => {
    const w = await signedSite();
    const place = breakable(w);
    place.faults.list = () => ((place.faults.list = undefined), []);
    expect(await outcome(openWith(w, { place }))).toBe('ok');
  });

  test('writes the first anchor', async () => {
    const w = site({ state: 'unrelated.db', anchor: { backend: 'none' } });
    await w.init();
    Object.assign(w.settings, { state: 'state.db', anchor: {} });
    await halfMade(w);
    expect(await outcome(openWith(w, { place: meddling(w, 2, w.run) }))).toBe('ok');
  });

  test('recovers from a lost anchor', async () => {
    const w = await signedSite();
    rmSync(w.path('anchor.db'));
    expect(await outcome(openWith(w, { place: meddling(w, 2, w.accept) }))).toBe('ok');
  });
});

test('a recovery that stops before its anchor is written has held every log, and needs no second run', async () => {
  const w = await signedSite();
  const engine = await w.open();
  rmSync(w.path('anchor.db'));
  const acceptance = { name: NAME, keys: engine.keys, freed: [], records: [], ledger: 'none' };
  await w.state(({ replicas }) => acceptState(replicas.state, [], acceptance));
  await engine.close();
  expect(w.alarms).toEqual([]);
  await expect(w.sign(tree(6), 5n)).rejects.toEqual(refusal('held', 'this log is held'));
  rmSync(w.path('anchor.db'));
  await expect(w.open()).rejects.toEqual(refusal('held', 'lost its anchor'));
});

describe('a state that init made in place of an unused one', () => {
  async function twoStates() {
    const first = site();
    await first.init();
    const second = site({ state: 'second.db' }, first.dir);
    await halfMade(second, [(await first.header()).identity.id]);
    return [first, second];
  }

  test('signs nothing if init was cut short, and the other has signed since', async () => {
    const [first, second] = await twoStates();
    await first.sign(tree(5));
    await expect(second.sign(FORK)).rejects.toEqual(refusal('held', 'older than its anchor'));
    expect(await outcome(first.sign(tree(6), 5n))).toBe('ok');
  });

  test("signs nothing if the other's first signature was being anchored at that moment", async () => {
    const [first, second] = await twoStates();
    const place = breakable(first);
    const engine = await openWith(first, { place });
    let rival;
    place.faults.add = async (real) => ((rival ??= await second.open()), real());
    expect(await outcome(engine.addCheckpoint(tree(5).request()))).not.toBe('ok');
    expect(await outcome(rival.addCheckpoint(FORK.request()))).toBe('held');
  });
});

test('an instance of a shared state that has no anchor is told to join, and halts nobody', async () => {
  const w = await signedSite();
  const settings = { places: [anchorFile(w.path('own.db'))], everySeconds: 0, shared: true };
  await w.run(async ({ state, keys }) => {
    await expect(new Anchor(state, keys, settings).open()).rejects.toEqual(refusal('held', '--join'));
    await new Anchor(state, keys, settings).open({ join: true });
  });
  expect(await outcome(w.sign(tree(6), 5n))).toBe('ok');
});

test('an anchor that was missing when its record was due gets that record at the stop', async () => {
  fakeTimers();
  const w = site();
  await w.init();
  const [place, onTrouble] = [breakable(w), vi.fn()];
  const engine = await openWith(w, { place, everySeconds: 10, onTrouble });
  for (const size of [1, 2]) await engine.addCheckpoint(tree(size).request(BigInt(size - 1)));
  place.faults.list = async () => [];
  await vi.advanceTimersByTimeAsync(10_000);
  await vi.waitFor(() => expect(onTrouble).toHaveBeenCalled());
  expect(await isCurrent(w)).toBe(false);
  place.faults.list = undefined;
  await engine.close();
  expect(await isCurrent(w)).toBe(true);
});
