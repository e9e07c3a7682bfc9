import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { releaseAll } from '../../src/operations/holds.ts';
import { ORIGIN, refusal, tree } from '../engine/helpers.js';
import { rawCopy, storedSize } from '../state/helpers.js';
import { start } from '../support/command.js';
import { FORK, onWrite } from '../support/site.js';
import { add, expectGoesOn, usedSite } from './helpers.js';

const RECOVER = refusal('held', 'state recover --accept');
const allBack = (w) => Object.values(w.putBack).forEach((putBack) => putBack());

describe('a backup that the ledger lacks', () => {
  test.each([
    ['everything has gone back', allBack],
    ['the anchor knows better too', (w) => (w.putBack.state(), w.putBack.ledger())],
    ['the state is lost', (w) => (allBack(w), w.lose())],
  ])('raises the heads, halts, and names the recovery, when %s', async (_, harm) => {
    const w = await usedSite();
    await w.backUp('backup.db');
    harm(w);
    await expect(w.rebuild('backup.db')).rejects.toEqual(RECOVER);
    await expect(w.open()).rejects.toEqual(refusal('held', 'signs nothing'));
    await w.accept();
    expect(await w.state(releaseAll)).toMatchObject({ held: [{ origin: ORIGIN, size: 5n }] });
  });

  test('halts the state even if it has no larger tree', async () => {
    const w = await usedSite();
    const putBack = rawCopy(...['state.db', 'ledger.db', 'anchor.db'].map(w.path));
    w.clock.advance(1000);
    await w.sign(tree(5), 5n);
    await w.backUp('backup.db');
    putBack();
    await expect(w.rebuild('backup.db')).rejects.toEqual(RECOVER);
    await expect(w.open()).rejects.toEqual(refusal('held', 'rolled back'));
  });

  test('is taken note of when there is no ledger to restore from', async () => {
    const w = await usedSite({ ledger: 'none' });
    await w.backUp('backup.db');
    allBack(w);
    await expect(w.rebuild('backup.db')).rejects.toEqual(refusal('held', 'no ledger'));
    await expect(w.sign(FORK, 3n)).rejects.toEqual(refusal('held', 'forgotten'));
  });
});

test('a restore that would not pass the anchor changes nothing', async () => {
  const w = await usedSite();
  w.lose();
  w.putBack.ledger();
  await expect(w.rebuild()).rejects.toEqual(refusal('held', 'nothing was restored'));
  expect(w.has('state.db')).toBe(false);
});

test('a restore goes by a state that is ahead of its ledger, and never by a ledger that has been retired', async () => {
  const w = await usedSite({ anchor: { backend: 'none' } });
  w.putBack.ledger();
  expect(await w.rebuild()).toMatchObject({ trees: 1, aside: expect.stringContaining('replaced') });
  await expectGoesOn(w);
  await w.changeLedger('new.db');
  w.lose();
  w.settings.ledger = 'ledger.db';
  await expect(w.rebuild()).rejects.toEqual(refusal('held', 'not the one that the state uses'));
  expect(w.has('state.db')).toBe(false);
});

test('a restore keeps a forgotten cosignature that only the old state knew of', async () => {
  const w = await usedSite({ anchor: { backend: 'none' } });
  allBack(w);
  await w.accept();
  const putBack = rawCopy(w.path('ledger.db'));
  await w.run((engine) => expect(engine.addCheckpoint(`old 0\n\n${w.five}`)).rejects.toThrow());
  putBack();
  w.sql((db) => db.exec('DELETE FROM journal WHERE number = 2'));
  await w.rebuild();
  await w.state(releaseAll);
  expect([storedSize(w.path('state.db')), await w.run((engine) => add(engine, FORK, 3n))]).toEqual([
    5,
    'held',
  ]);
});

test('a backup removes the partial file of a process that was killed, and not that of one which is running', async () => {
  const w = await usedSite();
  const [dead, alive] = [spawnSync('true').pid, process.ppid].map((pid) => `backup.db.partial-${pid}`);
  for (const name of [dead, `${dead}-wal`, alive]) writeFileSync(w.path(name), '');
  await w.backUp('backup.db');
  expect(readdirSync(w.dir).filter((name) => name.includes('partial'))).toEqual([alive]);
});

describe.each(['SIGINT', 'SIGTERM'])('%s leaves nothing behind', (signal) => {
  // The command sends itself the signal as soon as its new file exists, so the test does not depend on timing.
  const SIGNAL_ONCE_BEGUN = `
    import fs from 'node:fs';
    import { syncBuiltinESMExports } from 'node:module';
    const { openSync } = fs;
    fs.openSync = (path, ...rest) => {
      if (/\\.partial-\\d+$/.test(path)) process.kill(process.pid, '${signal}');
      return openSync(path, ...rest);
    };
    syncBuiltinESMExports();`;

  test.each([
    ['a backup', ['state', 'backup', 'second.db']],
    ['a restore', ['state', 'restore', 'backup.db']],
  ])('of %s', async (_, args) => {
    const w = await usedSite();
    await w.backUp('backup.db');
    mkdirSync(w.path('tmp'));
    w.save();
    const files = () =>
      readdirSync(w.dir, { recursive: true }).filter((name) => !/^(state|ledger)\.db-/.test(name));
    const before = files();
    const env = {
      TMPDIR: w.path('tmp'),
      NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(SIGNAL_ONCE_BEGUN)}`,
    };
    expect(await start(args, { cwd: w.dir, env }).done).toMatchObject({ signal });
    expect(files()).toEqual(before);
    await expectGoesOn(w);
  });
});

test('a restore brings the ledger level with a later state before it puts that state aside', async () => {
  const w = await usedSite({ anchor: { backend: 'none' } });
  w.putBack.ledger();
  const sizes = [];
  const stop = onWrite(async (real) => {
    const done = await real();
    if (readdirSync(w.dir).some((name) => name.includes('.replaced-'))) return done;
    sizes.push(storedSize(w.path('ledger.db')));
    return done;
  });
  await w.rebuild();
  stop();
  expect(sizes.at(-1)).toBe(5);
});
