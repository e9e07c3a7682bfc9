import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { expect, test, vi } from 'vitest';
import { inSqlite } from '../../src/store/sqlite.ts';
import { outcome } from '../support/engine.js';
import { fails, failsAfter } from '../support/faults.js';
import { tempDir } from '../support/temp.js';
import { NOW, refusal, tree, witness } from './helpers.js';
import { Database } from '../support/sqlite.js';

async function onFile(options) {
  const path = join(tempDir(), 'state.db');
  return { path, ...(await witness({ store: inSqlite(path, true), ...options })) };
}

test.each([
  ['the first key fails', 0, fails('unplugged')],
  ['the second key fails', 1, fails('unplugged')],
  ['a signature is short', 0, () => new Uint8Array(63)],
])('when %s, nothing changes, and all keys sign next time', async (_, index, fault) => {
  const { add, keys, head, times } = await witness({ algorithms: ['ed25519', 'ml-dsa-44'] });
  await add(tree(3).request());
  const before = await head();
  keys[index].fault = fault;
  await expect(add(tree(5).request(3n))).rejects.toEqual(refusal('unavailable', keys[index].algorithm));
  expect(await head()).toEqual(before);
  keys[index].fault = undefined;
  expect(times(await add(tree(5).request(3n)))).toEqual([NOW, NOW]);
});

test('no reply comes before the commit', async () => {
  const { add, store } = await witness();
  const { reached, release } = store.hold();
  const reply = outcome(add(tree(5).request()));
  await reached;
  expect(await Promise.race([reply, new Promise((resolve) => setImmediate(resolve, 'waiting'))])).toBe(
    'waiting',
  );
  release();
  expect(await reply).toBe('ok');
});

test.each([
  ['read fails', { read: fails('disk') }, 3n],
  ['commit fails', { write: fails('disk') }, 3n],
  ['commit is written but reports an error', { write: failsAfter('disk') }, 5n],
])('when a %s, nothing is released, and the store decides what follows', async (_, faults, size) => {
  const { add, store } = await witness();
  await add(tree(3).request());
  store.faults = faults;
  await expect(add(tree(5).request(3n))).rejects.toEqual(refusal('unavailable', 'store'));
  store.faults = {};
  await expect(add(tree(8).request())).rejects.toMatchObject({ code: 'conflict', size });
  expect((await add(tree(8).request(size))).size).toBe(8n);
});

test("a store's error that quotes the row gives no signature away", async () => {
  const { add, store } = await witness({ algorithms: ['ed25519', 'ml-dsa-44'] });
  let note;
  store.faults.write = async (_, query, decide) => {
    [{ note }] = decide(await store.read(query)).heads.values();
    throw Object.assign(new Error(`cannot write ${note}`), { detail: note });
  };
  const shown = inspect(await add(tree(5).request()).catch((error) => error), { depth: null });
  expect(shown).toContain('cannot write');
  for (const line of note.trimEnd().split('\n').slice(-2)) expect(shown).not.toContain(line.slice(-40));
});

test('lines written to a removed state file are not released to a repeat in the same second', async () => {
  const { add, path, store } = await onFile();
  await add(tree(3).request());
  store.faults.write = (real) => (rmSync(path), real());
  expect(await outcome(add(tree(5).request(3n)))).toBe('unavailable');
  expect(await outcome(add(tree(5).request(5n)))).toBe('unavailable');
});

test('a restart remembers the tree and the time', async () => {
  const first = await onFile();
  first.clock.advance(5000);
  await first.add(tree(5).request());
  await first.engine.close();
  const { add, times } = await witness({ store: inSqlite(first.path) });
  expect(await outcome(add(tree(5, 'fork').request(5n)))).toBe('inconsistent');
  expect(await outcome(add(tree(3).request()))).toBe('conflict');
  expect(times(await add(tree(8).request(5n)))).toEqual([NOW + 5n]);
});

test.each([
  [
    "two logs' rows are swapped",
    'held',
    `CREATE TEMP TABLE was AS SELECT * FROM heads;
    UPDATE heads SET (origin, note) = (SELECT origin, note FROM was WHERE was.origin_hash != heads.origin_hash)`,
  ],
  ['the size differs from the note', 'held', 'UPDATE heads SET size = 3'],
  ['the root differs from the note', 'held', 'UPDATE heads SET root = zeroblob(32)'],
  ['the root is short', 'held', 'UPDATE heads SET root = zeroblob(31), note = NULL'],
  ['the size is zeroed', 'held', 'UPDATE heads SET size = 0, note = NULL'],
  ['the size is negative', 'held', 'UPDATE heads SET size = -1, note = NULL'],
  ['the state is emptied', 'unavailable', 'DELETE FROM header; DELETE FROM heads'],
  [
    'the state takes another name',
    'config',
    "UPDATE header SET json = json_set(json, '$.identity.name', 'x')",
  ],
])('nothing is signed once %s', async (_, code, sql) => {
  const other = tree(5, 'leaf', 'other');
  const { add, path, signer } = await onFile({ logs: [tree(0), other] });
  await Promise.all([add(tree(5).request()), add(other.request())]);
  new Database(path).exec(sql).close();
  for (const old of [0n, 3n, 5n]) expect(await outcome(add(tree(8).request(old)))).toBe(code);
  expect(signer.calls).toBe(2);
});

test('a tree without a note still binds its log', async () => {
  const { add, path, times } = await onFile();
  await add(tree(5).request());
  new Database(path).exec('UPDATE heads SET note = NULL').close();
  expect(await outcome(add(tree(5, 'fork').request(5n)))).toBe('inconsistent');
  expect(times(await add(tree(5).request(5n)))).toEqual([NOW]);
});

test('requests behind a signer that fails slowly do not all wait for it', async () => {
  const { add, signer, clock, engine } = await witness();
  const read = vi.spyOn(engine.state, 'read');
  const { reached, release } = signer.hold();
  signer.fault = () => (clock.advance(6000), fails('no answer')());
  const replies = Array.from({ length: 20 }, () => outcome(add(tree(5).request())));
  await reached;
  await expect
    .poll(() => read.mock.settledResults.filter(({ type }) => type === 'fulfilled').length)
    .toBe(20);
  release();
  expect(await Promise.all(replies)).toEqual(Array(20).fill('unavailable'));
  expect(signer.calls).toBe(2);
  signer.fault = undefined;
  expect(await outcome(add(tree(5).request()))).toBe('ok');
});
