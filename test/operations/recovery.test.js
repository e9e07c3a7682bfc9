import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { overview } from '../../src/server/overview.ts';
import { releaseAll, releaseLog } from '../../src/operations/holds.ts';
import { resetClock } from '../../src/operations/reset-clock.ts';
import { originHash } from '../../src/formats/checkpoint.ts';
import { entry, NAME, NOW, ORIGIN, refusal, tree } from '../engine/helpers.js';
import { outcome } from '../support/engine.js';
import { cosignatureKey, treeHead } from '../support/logs.js';
import { fileKey, FORK, OTHER, recoverFrom, signedSite, site } from '../support/site.js';

const BOTH_KEYS = () => ({ keys: [fileKey(), fileKey('pq.pem', 'ml-dsa-44')] });
const add = (engine, log, old) => outcome(engine.addCheckpoint(log.request(old)));
const head = async ({ state }) => (await state.read({ hash: originHash(ORIGIN) })).head;

/** Its state has size 3, although size 5 has been signed. */
async function restored(changes) {
  const w = await signedSite(changes);
  w.restore('old.db');
  await w.accept();
  return { ...w, engine: await w.open() };
}

describe('a held log', () => {
  test('is refused before any conflict, on every route, and so is a log that has no tree', async () => {
    const { engine, three } = await restored(BOTH_KEYS());
    const attempts = [
      add(engine, FORK, 3n),
      add(engine, tree(6), 5n),
      add(engine, tree(1, 'leaf', OTHER)),
      outcome(engine.signSubtree(tree(3).subtreeRequest(0n, 2n, three), 'public')),
      outcome(engine.latest(originHash(ORIGIN), 'public')),
    ];
    expect(await Promise.all(attempts)).toEqual(attempts.map(() => 'held'));
    expect(await overview(engine.state, engine.logs)).toMatchObject([{ status: 'held' }, { status: 'held' }]);
  });

  test('is let go, alone and for good, by our cosignature, which raises its tree and time', async () => {
    const w = await signedSite();
    w.clock.advance(30_000);
    const { note } = await w.sign(tree(6), 5n);
    w.restore('old.db');
    await w.accept();
    w.clock.advance(-30_000);
    const engine = await w.open();
    expect(await recoverFrom(engine, note)).toBe('raised');
    expect(await engine.latest(originHash(ORIGIN), 'public')).toBe(note);
    expect(await add(engine, FORK, 3n)).toBe('conflict');
    expect(await engine.addCheckpoint(tree(7).request(6n))).toMatchObject({ timestamp: NOW + 30n });
    expect(await add(engine, tree(8), 7n)).toBe('ok');
    expect(await add(engine, tree(1, 'leaf', OTHER))).toBe('held');
    await w.accept();
    expect(await add(engine, tree(9), 8n)).toBe('held');
  });

  test('is neither lowered nor let go by an older checkpoint, nor by a second root', async () => {
    const w = await signedSite();
    const twin = site({ state: 'twin.db', keys: [fileKey(w.path('key.pem'))] });
    await twin.init(true);
    const { note } = await twin.sign(tree(5, 'fork'));
    await w.accept();
    const engine = await w.open();
    expect(await recoverFrom(engine, w.three)).toBe('older');
    await expect(recoverFrom(engine, note)).rejects.toEqual(refusal('inconsistent', 'two trees of size 5'));
    expect(await head(engine)).toMatchObject({ size: 5n, note: w.five });
    expect(await add(engine, tree(6), 5n)).toBe('held');
  });

  test("is not let go by the log's word, a stranger's, a forgery or a subtree's signature", async () => {
    const w = await signedSite(BOTH_KEYS());
    const subtree = await w.run((engine) =>
      engine.signSubtree(tree(5).subtreeRequest(0n, 4n, w.five), 'public'),
    );
    w.lose();
    await w.accept();
    const engine = await w.open();
    const stranger = cosignatureKey(NAME).line(treeHead({ origin: ORIGIN, root: tree(5).hash() }));
    for (const note of [
      tree(5).checkpoint(),
      tree(5).checkpoint() + stranger,
      tree(4).checkpoint() + w.five.slice(tree(5).checkpoint().length),
      tree(4).checkpoint() + subtree.signatures,
    ])
      await expect(recoverFrom(engine, note)).rejects.toEqual(refusal('bad-signature'));
  });

  test("is let go without the log's signature, but the note is then not kept", async () => {
    const { engine, five } = await restored();
    await recoverFrom(engine, five.replace(/— log.*\n/, ''));
    expect(await head(engine)).toMatchObject({ size: 5n, note: undefined });
  });

  test('remembers a cosignature that a request shows, which neither an older one nor a release of all overrides', async () => {
    const { engine, three, five } = await restored();
    expect(await outcome(engine.addCheckpoint(`old 3\n\n${five}`))).toBe('held');
    expect(await recoverFrom(engine, three)).toBe('older');
    expect(await releaseAll(engine.state)).toEqual({
      ended: true,
      held: [expect.objectContaining({ origin: ORIGIN })],
    });
    expect([await add(engine, FORK, 3n), await add(engine, tree(1, 'leaf', OTHER))]).toEqual(['held', 'ok']);
  });

  test('of our own is let go by our plain signature', async () => {
    const log = (size) => tree(size, 'leaf', NAME);
    const w = site({ keys: [{ ...fileKey(), type: 'log' }], logs: [{ own: true }] });
    await w.init();
    const { note } = await w.run((engine) => engine.signCheckpoint(log(3).unsignedRequest()));
    w.lose();
    await w.accept();
    const engine = await w.open();
    expect(await outcome(engine.signCheckpoint(log(4).unsignedRequest()))).toBe('held');
    await recoverFrom(engine, note);
    expect(await outcome(engine.signCheckpoint(log(4).unsignedRequest(3n)))).toBe('ok');
  });

  test('is released by name from its stored tree, and a release of all covers later logs', async () => {
    const { engine, ...w } = await restored();
    await expect(releaseLog(engine.state, 'typo', false)).rejects.toEqual(refusal('config', 'not known'));
    expect(await releaseLog(engine.state, ORIGIN, true)).toBe(3n);
    expect(await releaseLog(engine.state, ORIGIN, true)).toBeUndefined();
    expect([await add(engine, tree(6)), await add(engine, tree(6), 3n)]).toEqual(['conflict', 'ok']);
    const later = tree(1, 'leaf', 'log.example/later');
    w.settings.logs.push(entry(later));
    expect(await outcome(w.sign(later))).toBe('held');
    await releaseAll(engine.state);
    expect(await outcome(w.sign(later))).toBe('ok');
  });
});

describe('a backup', () => {
  test('taken while serving is one private file with the trees and the evidence, and overwrites nothing', async () => {
    const w = await signedSite();
    const engine = await w.open();
    await add(engine, tree(5, 'fork'), 5n);
    const [trees, signed] = await Promise.all([w.backUp('backup.db'), add(engine, tree(5), 5n)]);
    expect([trees, signed]).toEqual([1, 'ok']);
    expect(readdirSync(w.dir).filter((name) => name.startsWith('backup'))).toEqual(['backup.db']);
    expect(statSync(w.path('backup.db')).mode & 0o777).toBe(0o600);
    await expect(w.backUp('old.db')).rejects.toEqual(refusal('config', 'overwrites nothing'));
    await engine.close();
    w.restore('backup.db');
    await w.accept();
    expect(await w.run(head)).toMatchObject({ size: 5n, note: w.five });
    expect(await w.state((state) => state.use((store) => store.evidence()))).toMatchObject([
      { kind: 'fork' },
    ]);
  });

  test('starts out halted, even without an anchor, and only a recovery changes that', async () => {
    const w = await signedSite({ anchor: { backend: 'none' } });
    await w.backUp('backup.db');
    w.restore('backup.db');
    for (const attempt of [
      () => w.init(true),
      () => w.state(releaseAll),
      () => w.state((state) => releaseLog(state, ORIGIN, true)),
      () => w.state((state) => resetClock(state, w.clock)),
      w.open,
    ])
      await expect(attempt()).rejects.toEqual(refusal('held', 'it is a backup'));
  });
});

describe('damage', () => {
  test.each([
    ['state.db', 'corrupt'],
    ['anchor.db', 'anchor is unavailable'],
  ])('to %s signs nothing, and a recovery moves the file aside', async (name, cause) => {
    const w = await signedSite();
    const junk = 'junk'.repeat(2000);
    writeFileSync(w.path(name), junk);
    await expect(w.open()).rejects.toEqual(refusal('unavailable', cause));
    expect((await w.accept()).map((path) => readFileSync(path, 'utf8'))).toEqual([junk]);
    await expect(w.sign(FORK)).rejects.toEqual(refusal('held', 'this log is held'));
  });

  test('that loses a row is no fresh start for its log, and is not backed up', async () => {
    const w = await signedSite();
    w.sql((db) => db.exec('DELETE FROM heads'));
    for (const attempt of [() => w.sign(FORK), () => w.backUp('backup.db')])
      await expect(attempt()).rejects.toEqual(refusal('held', 'trees are missing'));
    expect(await w.accept()).toEqual([]);
    expect(await w.run((engine) => recoverFrom(engine, w.five))).toBe('raised');
  });

  test('to one row stops only its log, until our cosignature mends it', async () => {
    const w = await signedSite();
    w.sql((db) => db.exec('UPDATE heads SET size = 3'));
    const engine = await w.open();
    expect([await add(engine, FORK, 3n), await add(engine, tree(1, 'leaf', OTHER))]).toEqual(['held', 'ok']);
    await expect(recoverFrom(engine, w.three)).rejects.toEqual(refusal('inconsistent', 'is damaged'));
    await recoverFrom(engine, w.five);
    expect(await add(engine, tree(6), 5n)).toBe('ok');
  });
});

test('a clock that ran ahead stops a log until a reset, which changes nothing but times in the future', async () => {
  const w = await signedSite();
  const engine = await w.open();
  await add(engine, tree(1, 'leaf', OTHER));
  w.clock.advance(86_400_000);
  await add(engine, tree(6), 5n);
  w.clock.advance(-86_390_000);
  await expect(engine.addCheckpoint(tree(6).request(6n))).rejects.toEqual(
    refusal('unavailable', 'the clock is 86390 s behind'),
  );
  await expect(w.state((state) => resetClock(state, () => 0))).rejects.toEqual(
    refusal('unavailable', 'not set'),
  );
  expect(await w.state((state) => resetClock(state, w.clock))).toMatchObject([{ origin: ORIGIN }]);
  const times = (await overview(engine.state, engine.logs)).map((log) => log.head.time);
  expect(times).toEqual([NOW + 10n, NOW]);
  expect(await add(engine, tree(5).append('x'), 6n)).toBe('inconsistent');
  expect(await engine.addCheckpoint(tree(6).request(6n))).toMatchObject({ timestamp: NOW + 10n });
});

test('a reset of the clock also brings back the time of a recovery', async () => {
  const w = await signedSite();
  w.clock.advance(86_400_000);
  await w.accept();
  w.clock.now = Number(NOW) * 1000;
  await w.state((state) => resetClock(state, w.clock));
  expect((await w.header()).identity.recoveredAt).toBe(Number(NOW));
});
