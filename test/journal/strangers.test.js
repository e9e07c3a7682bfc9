// What our own cosignatures can do in the hands of a stranger, a thief or a twin.

import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseSignedCheckpoint } from '../../src/formats/checkpoint.ts';
import { encodeVkey } from '../../src/formats/vkey.ts';
import { createCosigner, memoryStore, sqliteStore } from '../../src/index.ts';
import { remember } from '../../src/state/forgotten.ts';
import { memorySigner } from '../../src/testing.ts';
import { LOGS, NAME, ORIGIN, removeDatabase, tree, withDatabase } from '../state/helpers.js';
import { cosigner } from '../support/command.js';
import { outcome } from '../support/engine.js';
import { fileKey, FORK, signedSite, site } from '../support/site.js';
import { tempDir } from '../support/temp.js';
import { withOurs } from './helpers.js';

const RECOVERED = { recoveredAt: 1000 };
const root = (byte) => Buffer.alloc(32, byte);
const DISPUTED = { origin: ORIGIN, size: 10n, root: root(1), time: 1n, hold: { kind: 'disputed', size: 5n } };

/** The head after our cosignature on this tree has been shown, with or without the log's signature. */
function shown(head, size, byte, isLogSigned) {
  const found = { origin: ORIGIN, size, root: root(byte), time: 1n, isLogSigned };
  return remember(RECOVERED, head, found)?.head.to ?? head;
}

test("a cosignature without the log's line leaves a dispute open for the whole checkpoint", () => {
  const stripped = shown(DISPUTED, 10n, 2, false);
  expect(stripped).toMatchObject({ root: root(1), hold: { kind: 'disputed', size: 10n } });
  expect(shown(stripped, 10n, 2, true)).toMatchObject({ root: root(2), hold: { kind: 'forgotten' } });
});

test('a hold never comes to ask for less than the largest tree that was shown', () => {
  expect(shown(shown(DISPUTED, 12n, 2, false), 11n, 3, true)).toMatchObject({
    size: 11n,
    hold: { kind: 'forgotten', size: 12n },
  });
});

test('no replay holds a released log again, however many cosignatures a stranger has', () => {
  const sizes = Array.from({ length: 40 }, (_, at) => BigInt(11 + at));
  const replay = (start) => sizes.reduce((head, size) => shown(head, size, Number(size), false), start);
  const held = replay({ ...DISPUTED, hold: undefined });
  expect(held.hold).toMatchObject({ kind: 'forgotten', size: 50n });
  expect(replay({ ...held, hold: undefined }).hold).toBeUndefined();
});

test('a tree that rests on a stolen key alone gives way to the one that we signed', async () => {
  const w = await signedSite({ ledger: 'ledger.db', keys: [fileKey(), fileKey('old.pem')] });
  const run = async (...args) => {
    const result = await cosigner(args, { cwd: w.dir });
    w.settings.keys.length = 1;
    w.settings.retiredKeys = JSON.parse(readFileSync(w.path('config.json'), 'utf8')).retiredKeys;
    return result;
  };
  const old = await w.withKeys(async (keys) => encodeVkey(keys[1]));
  w.save();
  await w.backUp('early.db');
  await run('keys', 'retire', old);
  const thief = site();
  copyFileSync(w.path('old.pem'), thief.path('key.pem'));
  await thief.init(true);
  const { note } = await thief.sign(FORK);
  expect(parseSignedCheckpoint(note).size).toBe(6n);
  const request = withOurs(FORK, note);
  expect(await outcome(w.run((engine) => engine.addCheckpoint(request)))).toBe('held');
  await w.backUp('nightly.db');

  expect((await run('keys', 'retire', '--stolen', old)).stderr).toContain(ORIGIN);
  writeFileSync(w.path('five'), w.five);
  expect(await run('state', 'recover', '--accept', 'five')).toMatchObject({ code: 0 });
  await expect(w.sign(FORK.append('more'), 6n)).rejects.toMatchObject({ code: 'conflict', size: 5n });

  // Neither a backup with the thief's tree nor one from before the theft gives the key its word back.
  w.lose();
  await w.rebuild('nightly.db');
  expect(await outcome(w.sign(tree(9), 5n))).toBe('ok');
  w.restore('early.db');
  removeDatabase(w.path('ledger.db'));
  writeFileSync(w.path('forged'), note);
  expect(await run('state', 'recover', '--accept', 'forged')).toMatchObject({ code: 1, stdout: '' });
  expect((await run('state', 'recover', '--accept')).stderr).toContain(`${old} has left "keys"`);
  expect(await run('state', 'recover', 'forged')).toMatchObject({ code: 1, stdout: '' });
  expect(w.settings.retiredKeys).toEqual([]);
});

test("twins on a program's own store notice each other, however far one has run ahead", async () => {
  const dir = tempDir();
  async function open(name) {
    const store = { ...sqliteStore(join(dir, name), { create: true }) };
    const keys = [memorySigner('ed25519', NAME)];
    const made = await createCosigner({ name: NAME, keys, store, anchor: join(dir, 'anchor'), logs: LOGS });
    onTestFinished(() => made.close().catch(() => {}));
    return made;
  }
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
  onTestFinished(() => vi.useRealTimers());
  const first = await open('state.db');
  await first.cosign(tree(5).request());
  withDatabase(join(dir, 'state.db'), (db) => db.prepare('VACUUM INTO ?').run(join(dir, 'twin.db')));
  const second = await open('twin.db');
  await second.cosign(tree(5).append('x').request(5n));
  for (let size = 6; size < 40; size++) await first.cosign(tree(size).request(BigInt(size - 1)));
  await second.close();
  vi.advanceTimersByTime(60_000);
  expect(await outcome(first.cosign(tree(40).request(39n)))).toBe('held');
});

test('a cosignature from after a recovery halts the state, whatever the clock says', () => {
  const found = { origin: ORIGIN, size: 5n, root: root(1), time: 2n ** 40n, isLogSigned: true };
  expect(remember(RECOVERED, undefined, found).identity.halt).toMatchObject({ kind: 'forgotten' });
  expect(remember(RECOVERED, undefined, { ...found, time: 999n }).identity).toBeUndefined();
});

test("a program's retired key shows what its state has forgotten", async () => {
  const open = (key, retiredKeys) =>
    createCosigner({
      name: NAME,
      keys: [memorySigner('ed25519', key)],
      retiredKeys,
      store: memoryStore(),
      logs: LOGS,
    });
  const before = await open('old');
  const { note } = await before.cosign(tree(5).request());
  const after = await open('new', before.vkeys);
  expect(await outcome(after.cosign(withOurs(tree(5), note)))).toBe('held');
  await Promise.all([before.close(), after.close()]);
});

test('a tree that two keys signed is disputed once both are known to be stolen', async () => {
  const w = await signedSite({ keys: [fileKey(), fileKey('one.pem'), fileKey('two.pem')] });
  const thief = site({ keys: w.settings.keys.slice(1) });
  for (const name of ['one.pem', 'two.pem']) copyFileSync(w.path(name), thief.path(name));
  await thief.init(true);
  const request = withOurs(FORK, (await thief.sign(FORK)).note);
  expect(await outcome(w.run((engine) => engine.addCheckpoint(request)))).toBe('held');
  w.save();
  const said = [];
  for (const vkey of await thief.withKeys(async (keys) => keys.map(encodeVkey)))
    said.push((await cosigner(['keys', 'retire', '--stolen', vkey], { cwd: w.dir })).stderr.includes(ORIGIN));
  expect(said).toEqual([false, true]);
});
