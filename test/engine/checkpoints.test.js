import { describe, expect, test } from 'vitest';
import { encodeSignatureLines } from '../../src/formats/note.ts';
import { inMemory } from '../../src/store/memory.ts';
import { memoryLog } from '../../src/testing.ts';
import { outcome } from '../support/engine.js';
import { misreads } from '../support/faults.js';
import { BOTH, ecdsaLog, entry, NAME, NOW, ORIGIN, refusal, tree, witness } from './helpers.js';

describe('growth', () => {
  test('a log first seen at size 0 can grow, without a proof', async () => {
    const { add, head } = await witness();
    await add(tree(0).request());
    expect((await head()).size).toBe(0n);
    const proved = tree(1)
      .request()
      .replace('\n', `\n${Buffer.alloc(32).toString('base64')}\n`);
    await expect(add(proved)).rejects.toEqual(refusal('inconsistent', 'must be empty'));
    expect((await add(tree(1).request())).size).toBe(1n);
  });

  test("size 0 needs the empty tree's root", async () => {
    const log = ecdsaLog();
    const { add, head } = await witness({ logs: [log] });
    await expect(add(`old 0\n\n${log.signed(0, tree(1).hash())}`)).rejects.toEqual(
      refusal('inconsistent', 'empty'),
    );
    expect(await head()).toBeUndefined();
  });

  test.each([
    ['a fork of the same size', tree(5, 'fork').request(5n), { code: 'inconsistent' }],
    ['a larger fork', tree(8, 'fork').request(5n), { code: 'inconsistent', origin: ORIGIN }],
    ['a rollback', tree(3).request(3n), { code: 'conflict', size: 5n }],
    ['a rollback from the stored size', `old 5\n\n${tree(3).checkpoint()}`, { code: 'malformed' }],
    ['a fresh start', tree(8).request(), { code: 'conflict', size: 5n }],
    ['an old size ahead of ours', tree(8).request(6n), { code: 'conflict', size: 5n }],
    ['a key that is not trusted', `old 5\n\n${memoryLog(ORIGIN).checkpoint()}`, { code: 'bad-signature' }],
    ['a changed text', tree(5).request(5n).replace('\n5\n', '\n6\n'), { code: 'bad-signature' }],
    ['an unknown log', tree(1, 'leaf', 'other').request(), { code: 'unknown-log', origin: undefined }],
  ])('%s is refused before anything is signed', async (_, body, error) => {
    const { add, head, signer } = await witness();
    await add(tree(5).request());
    const before = await head();
    await expect(add(body)).rejects.toMatchObject(error);
    expect(signer.calls).toBe(1);
    expect(await head()).toEqual(before);
  });

  test('the largest size is signed and remembered exactly', async () => {
    const log = ecdsaLog();
    const size = 2n ** 63n - 1n;
    const { add, times } = await witness({ logs: [log], algorithms: BOTH });
    const note = log.signed(size, tree(1).hash());
    expect(times(await add(`old 0\n\n${note}`))).toEqual([NOW, NOW]);
    await expect(add(`old ${size - 1n}\n\n${note}`)).rejects.toMatchObject({ code: 'conflict', size });
  });

  test('one tree may come as many notes, and each text gets its own cosignature', async () => {
    const log = ecdsaLog();
    const { add, times } = await witness({ logs: [log] });
    const root = tree(5).hash();
    await add(`old 0\n\n${log.signed(5, root)}`);
    for (const extension of ['Timestamp: 1\n', 'Timestamp: 2\n', '', '']) {
      const note = log.signed(5, root, extension);
      const result = await add(`old 5\n\n${note}`);
      expect(result.note).toBe(note + result.signatures);
      expect(times(result)).toEqual([NOW]);
    }
  });

  test("only the log's verified line and our new ones are stored", async () => {
    const { add, head, engine, times } = await witness();
    const junk = encodeSignatureLines([
      { name: NAME, keyId: engine.keys[0].keyId, signature: new Uint8Array(72) },
      { name: ORIGIN, keyId: 1, signature: new Uint8Array(3) },
    ]);
    const { signatures } = await add(tree(5).request() + junk);
    expect((await head()).note).toBe(tree(5).checkpoint() + signatures);
    expect(times(await add(tree(5).request(5n) + junk))).toEqual([NOW]);
    expect(times(await add(tree(8).request(5n)))).toEqual([NOW]);
  });
});

describe('timestamps', () => {
  test('an unchanged checkpoint is signed afresh, but once a second', async () => {
    const { add, clock, keys, times, head } = await witness({ algorithms: BOTH });
    const first = await add(tree(5).request());
    clock.advance(999);
    expect(await add(tree(5).request(5n))).toEqual({ ...first, index: undefined });
    expect(keys.map(({ calls }) => calls)).toEqual([1, 1]);
    clock.advance(1);
    const second = await add(tree(5).request(5n));
    expect(times(second)).toEqual([NOW + 1n, NOW + 1n]);
    expect(await head()).toMatchObject({ time: NOW + 1n, note: second.note });
  });

  test('within a second, a new key signs and a dropped key is left out', async () => {
    const store = inMemory();
    const one = await witness({ store });
    await one.add(tree(5).request());
    const both = await witness({ store, algorithms: BOTH });
    expect(both.times(await both.add(tree(5).request(5n)))).toEqual([NOW, NOW]);
    expect(both.times(await one.add(tree(5).request(5n)))).toEqual([NOW]);
  });

  test("stored lines do not serve if they are not of the row's time", async () => {
    const { add, store, clock, times } = await witness();
    await add(tree(5).request());
    clock.advance(1000);
    store.faults.read = misreads({ time: NOW + 1n });
    expect(times(await add(tree(5).request(5n)))).toEqual([NOW + 1n]);
  });

  test('time never falls: a minute back is bridged, and more is refused for that log alone', async () => {
    const other = tree(1, 'leaf', 'other');
    const { add, clock, times } = await witness({ logs: [tree(0), other] });
    await add(tree(5).request());
    clock.advance(-60_000);
    expect(times(await add(tree(6).request(5n)))).toEqual([NOW]);
    clock.advance(-1);
    await expect(add(tree(7).request(6n))).rejects.toEqual(refusal('unavailable', 'state reset-clock'));
    expect(times(await add(other.request()))).toEqual([NOW - 61n]);
  });

  test.each([0, 999, -5000, NaN, Infinity])('a clock at %s signs nothing', async (now) => {
    const { add, clock, signer } = await witness();
    clock.now = now;
    await expect(add(tree(5).request())).rejects.toEqual(refusal('unavailable', 'clock'));
    expect(signer.calls).toBe(0);
  });
});

describe('budgets', () => {
  test.each([
    [1, 1, 86_400],
    [7, 7, 12_343],
    [24, 24, 3600],
  ])('%i a day allow %i at once, then one in %i s', async (qpd, burst, retryAfter) => {
    const log = tree(0);
    const other = tree(1, 'leaf', 'other');

    const { engine, clock } = await witness({ logs: [entry(log, { qpd }), entry(other, { qpd })] });
    const next = () =>
      engine.addCheckpoint(log.fork().append('x').request(log.size)).then(() => log.append('x'));
    async function drain(count) {
      for (let i = 0; i < count; i++) await next();
      await expect(next()).rejects.toMatchObject({ code: 'busy', retryAfter });
    }
    await drain(burst);
    expect(await outcome(engine.addCheckpoint(other.request()))).toBe('ok');
    clock.advance(retryAfter * 1000);
    await drain(1);
    clock.advance(30 * 86_400_000);
    await drain(burst);
  });

  test('a clock that steps back takes nothing from a budget', async () => {
    const { add, clock } = await witness({ logs: [entry(tree(0), { qpd: 2 })] });
    await add(tree(5).request());
    clock.advance(-30_000);
    expect(await outcome(add(tree(6).request(5n)))).toBe('ok');
    expect(await outcome(add(tree(7).request(6n)))).toBe('busy');
  });

  test('replays, refusals and our own failures cost the log nothing', async () => {
    const { add, clock, signer } = await witness({ logs: [entry(tree(0), { qpd: 2 })] });
    await add(tree(5).request());
    clock.advance(1000);
    await add(tree(5).request(5n));
    expect(await outcome(add(tree(5).request()))).toBe('conflict');
    expect(await outcome(add(tree(6, 'fork').request(5n)))).toBe('inconsistent');
    signer.fault = () => new Uint8Array();
    expect(await outcome(add(tree(6).request(5n)))).toBe('unavailable');
    signer.fault = undefined;
    await add(tree(6).request(5n));

    clock.advance(1000);
    const bodies = [tree(7).request(6n), tree(6).request(6n), tree(7).request(), tree(7, 'fork').request(6n)];
    expect(await Promise.all(bodies.map((body) => outcome(add(body))))).toEqual([
      'busy',
      'ok',
      'conflict',
      'inconsistent',
    ]);
  });
});
