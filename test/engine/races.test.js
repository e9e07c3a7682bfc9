import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { openFileSigner } from '../../signers/file.ts';
import { inMemory } from '../../src/store/memory.ts';
import { inSqlite } from '../../src/store/sqlite.ts';
import { Verifier } from '../../src/trust/verifier.ts';
import { tempWitness } from '../support/command.js';
import { outcome, testEngine } from '../support/engine.js';
import { faultySigner } from '../support/faults.js';
import { NAME, NOW, refusal, tree, witness } from './helpers.js';

/** Starts a request, and stops it in the signer: checked, but not stored. */
async function checked({ signer, add }, body) {
  const { reached, release } = signer.hold();
  const result = add(body);
  await reached;
  return () => (release(), result);
}

async function twoEngines() {
  const store = inMemory();
  return [await witness({ store }), await witness({ store })];
}

test('of two requests from one old size, the later waits, and is refused unsigned', async () => {
  const one = await witness();
  await one.add(tree(3).request());
  const finish = await checked(one, tree(5).request(3n));
  const later = one.add(tree(8).request(3n)).catch((error) => error);
  await new Promise(setImmediate);
  expect((await finish()).size).toBe(5n);
  expect(await later).toMatchObject({ code: 'conflict', size: 5n });
  expect(one.signer.calls).toBe(2);
});

test('requests that wait for one origin are served in order of arrival', async () => {
  const one = await witness();
  const finish = await checked(one, tree(0).request());
  // A request arrives at the lock once another thread has verified it, and two threads may finish in any order.
  const verifying = vi.spyOn(Verifier.prototype, 'verifyOffThread');
  const waiting = [];
  for (const size of [5, 8]) {
    waiting.push(outcome(one.add(tree(size).request())));
    await new Promise(setImmediate);
    await verifying.mock.results.at(-1).value;
    await new Promise(setImmediate);
  }
  verifying.mockRestore();
  await finish();
  expect(await Promise.all(waiting)).toEqual(['ok', 'conflict']);
});

test('origins do not wait for one another', async () => {
  const other = tree(1, 'leaf', 'other');
  const one = await witness({ logs: [tree(0), other] });
  const finish = await checked(one, tree(5).request());
  expect((await one.add(other.request())).size).toBe(1n);
  expect((await finish()).size).toBe(5n);
});

test.each([
  ['a first checkpoint', 0n, tree(5)],
  ['a smaller tree', 3n, tree(5)],
  ['a re-signed tree', 3n, tree(3)],
  ['a fork', 3n, tree(3).append(...'abcde')],
])('%s that another engine overtakes is refused', async (_, old, slow) => {
  const [a, b] = await twoEngines();
  if (old) await a.add(tree(3).request());
  a.clock.advance(1000);
  const finish = await checked(a, slow.request(old));
  const { note } = await b.add(tree(8).request(old));
  await expect(finish()).rejects.toMatchObject({ code: 'conflict', size: 8n });
  expect(await a.head()).toMatchObject({ size: 8n, note });
});

test('a request that another process overtakes cannot roll the state file back', async () => {
  const other = await tempWitness({ name: NAME, logs: [tree(0)], args: ['--algorithm', 'ed25519'] });
  const { keys, state } = other.settings();
  const signer = faultySigner(await openFileSigner(join(other.dir, keys[0].path), 'ed25519'));
  const store = inSqlite(join(other.dir, state));
  const engine = await testEngine({ name: NAME, keys: [signer], store, logs: [tree(0)], clock: Date.now });
  const add = (body) => engine.addCheckpoint(body);
  const cosign = (input) => other.run(['cosign'], { input });
  await add(tree(3).request());

  const finish = await checked({ signer, add }, tree(5).request(3n));
  expect(await cosign(tree(8).request(3n))).toMatchObject({ code: 0 });
  await expect(finish()).rejects.toMatchObject({ code: 'conflict', size: 8n });
  expect(await cosign(tree(5).append('fork').request(5n))).toMatchObject({ code: 1, stdout: '' });
  expect((await add(tree(9).request(8n))).size).toBe(9n);
});

test('a swap lost to a re-signed tree is tried again, at no earlier time', async () => {
  const [a, b] = await twoEngines();
  await a.add(tree(3).request());
  const finish = await checked(a, tree(5).request(3n));
  b.clock.advance(10_000);
  await b.add(tree(3).request(3n));
  const result = await finish();
  expect(a.times(result)).toEqual([NOW + 10n]);
  expect(await a.head()).toMatchObject({ size: 5n, note: result.note });
});

test('a swap that is always lost ends in a refusal', async () => {
  const { add, store } = await witness();
  store.faults.write = () => false;
  await expect(add(tree(1).request())).rejects.toEqual(refusal('unavailable', 'contended'));
});

test('of many forks sent to two engines at once, one is cosigned', async () => {
  const engines = await twoEngines();
  const forks = Array.from({ length: 12 }, (_, i) => tree(5, `fork ${i}`));
  const results = await Promise.all(forks.map((fork, i) => outcome(engines[i % 2].add(fork.request()))));
  expect(results.toSorted()).toEqual([...Array(11).fill('conflict'), 'ok']);
  expect((await engines[0].head()).note).toContain(forks[results.indexOf('ok')].checkpoint());
});
