import { copyFileSync, readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { moveIn } from '../../src/operations/move.ts';
import { expectRefusal } from '../cli/helpers.js';
import { refusal, tree } from '../engine/helpers.js';
import { contents, rawCopy } from '../state/helpers.js';
import { outcome } from '../support/engine.js';
import { instance, sibling } from '../support/instances.js';
import { moveCases, SQLITE } from '../support/move-cases.js';
import { expectGoesOn, usedSite } from './helpers.js';

moveCases(SQLITE, SQLITE);

test('an anchor beside the source is found, and a backup is no source', async () => {
  const from = instance();
  await from.init();
  await from.sign(tree(3));
  await from.backUp('backup.db');
  const to = sibling(from);
  const run = (name) => to.command(['state', 'import', '--from', 'sqlite', from.path(name)]);
  expectRefusal(await run('backup.db'), 3, /it is a backup/);
  expect((await run('state.db')).stderr).toContain('Trees moved: 1');
  expect(await outcome(to.sign(tree(5), 3n))).toBe('ok');
});

test('init --join is refused for SQLite, where it would pass a copy off as the state', async () => {
  const w = instance();
  await w.init();
  const copy = sibling(w);
  copyFileSync(w.path('state.db'), copy.path('state.db'));
  expectRefusal(await copy.command(['init', '--join']), 2, /--join is for a state in PostgreSQL/);
  expect(readdirSync(copy.dir).sort()).toEqual(['config.json', 'key.pem', 'state.db']);
});

test("the source's mark never reaches the copy, though they share the place of their ledger", async () => {
  const w = await usedSite();
  w.settings.state = 'moved.db';
  const events = [];
  const move = { source: w.path('state.db'), onEvent: (event) => events.push(event) };
  await w.withKeys((keys) => moveIn(w.config(), keys, move));
  expect(events).toEqual([]);

  const putLedgerBack = rawCopy(w.path('ledger.db'));
  w.settings.state = 'state.db';
  await expect(w.open()).rejects.toEqual(refusal('held', 'has moved it'));
  w.settings.state = 'moved.db';
  w.putBack.ledger();
  await expect(w.open()).rejects.toEqual(refusal('held', 'not the one that the state uses'));
  putLedgerBack();
  await expectGoesOn(w);
});

test('a dry run repairs nothing, and overwrites no backup', async () => {
  const w = await usedSite();
  await w.backUp('backup.db');
  w.putBack.state();
  w.settings.state = 'moved.db';
  const both = () => ['state.db', 'backup.db'].map((name) => contents(w.path(name)));
  const before = both();
  const rehearse = (name) =>
    w.withKeys((keys) => moveIn(w.config(), keys, { source: w.path(name), dryRun: true }));
  expect(await rehearse('state.db')).toBe(1);
  await expect(rehearse('backup.db')).rejects.toEqual(refusal('held', 'it is a backup'));
  expect(both()).toEqual(before);
});
