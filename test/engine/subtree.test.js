import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { expect, test } from 'vitest';
import { encodeSignSubtree } from '../../src/formats/sign-subtree.ts';
import { encodeVkey } from '../../src/formats/vkey.ts';
import { inMemory } from '../../src/store/memory.ts';
import { memorySigner } from '../../src/testing.ts';
import { outcome, testEngine } from '../support/engine.js';
import { fails, misreads } from '../support/faults.js';
import { mlDsaKey, sha256, subtreeMessage } from '../support/logs.js';
import { BOTH, entry, expectSubtree, NAME, ORIGIN, refusal, tree, witness } from './helpers.js';

/** A witness that has cosigned `log`. `only(i)` is that checkpoint with the line of one of our keys. */
async function cosigning(log, options) {
  const made = await witness({ algorithms: BOTH, ...options });
  const { note, signatures } = await made.add(log.request());
  const only = (index) => `${log.checkpoint()}${signatures.split('\n')[index]}\n`;
  return { ...made, note, only };
}

test.each([
  [0, 16],
  [17, 23],
  [24, 28],
  [29, 32],
])('every range of every tree of %i to %i leaves is signed or refused rightly', async (first, last) => {
  for (let size = first; size <= last; size++) {
    const [log, fork] = [tree(size), tree(size, 'fork')];
    const { subtree, only, keys } = await cosigning(log);
    const [reference, mlDsa] = [only(0), keys[1]];
    // The engine must not call the key but for a good request, and then with these very bytes.
    const messages = [];
    const real = memorySigner('ml-dsa-44', NAME);
    let signature;
    mlDsa.fault = (message) => (messages.push(Buffer.from(message)), (signature ??= real.sign(message)));
    for (let end = 0n; end <= size + 1; end++) {
      for (let start = 0n; start <= size + 1; start++) {
        const label = `[${start}, ${end}) of ${size}`;
        const ask = (hash, proof) =>
          outcome(subtree(encodeSignSubtree({ subtree: { start, end, hash }, proof }, reference)));
        let width = 1n;
        while (width < end - start) width *= 2n;
        if (start >= end || end > size || start % width !== 0n) {
          expect(await ask(log.hash(), []), label).toBe('malformed');
          continue;
        }
        const [hash, proof] = [log.hash(start, end), log.proof(start, end)];
        const outcomes = [
          await ask(hash.with(31, hash[31] ^ 1), proof),
          await ask(fork.hash(start, end), fork.proof(start, end)),
          await ask(hash, [...proof, hash]),
          await ask(hash, proof),
        ];
        expect(outcomes, label).toEqual(['inconsistent', 'inconsistent', 'inconsistent', 'ok']);
        expect(messages.splice(0), label).toEqual([subtreeMessage(NAME, 0n, ORIGIN, { start, end, hash })]);
      }
    }
    expect(messages).toEqual([]);
  }
});

test('the reply is one ML-DSA line with a zero timestamp, and the state does not change', async () => {
  const log = tree(14);
  const { subtree, note, keys, head } = await cosigning(log);
  const before = await head();
  for (const [start, end] of [
    [8n, 13n],
    [0n, 14n],
  ]) {
    const reply = await subtree(log.subtreeRequest(start, end, note));
    const bytes = Buffer.from(/^— witness\.example\/w1 (\S+)\n$/.exec(reply)[1], 'base64');
    expect(bytes.subarray(0, 12)).toEqual(Buffer.concat([mlDsaKey(NAME, keys[1]).keyId, Buffer.alloc(8)]));
    const message = subtreeMessage(NAME, 0n, ORIGIN, { start, end, hash: log.hash(start, end) });
    expect(ml_dsa44.verify(bytes.subarray(12), message, keys[1].publicKey)).toBe(true);
  }
  expect(keys[0].calls).toBe(1);
  expect(await head()).toEqual(before);
});

test('our Ed25519 line vouches only for the stored tree, and our ML-DSA line for earlier ones too', async () => {
  const log = tree(5);
  const { subtree, only, add } = await cosigning(log);
  const ask = () => Promise.all([0, 1].map((i) => outcome(subtree(log.subtreeRequest(2n, 4n, only(i))))));
  expect(await ask()).toEqual(['ok', 'ok']);
  await add(tree(8).request(5n));
  expect(await ask()).toEqual(['bad-signature', 'ok']);
});

test('a checkpoint without a valid line of ours gets nothing, even the stored one', async () => {
  const [log, fork] = [tree(5), tree(5, 'fork')];
  const { subtree, note, only, keys } = await cosigning(log);
  const namesake = await testEngine({ name: NAME, keys: [memorySigner('ml-dsa-44')], logs: [log] });
  const foreign = await namesake.addCheckpoint(log.request());
  const misplaced = (await cosigning(fork)).only(1).replace(fork.checkpoint(), '');
  for (const body of [
    log.subtreeRequest(2n, 4n, log.checkpoint()),
    log.subtreeRequest(2n, 4n, foreign.note),
    log.subtreeRequest(2n, 4n, only(0) + misplaced),
    fork.subtreeRequest(2n, 4n, note.replace(log.checkpoint(), fork.checkpoint())),
  ])
    expect(await outcome(subtree(body))).toBe('bad-signature');
  expect(keys[1].calls).toBe(1);
});

test.each([5, 8])('our own signature on an unknown tree of %i leaves buys nothing', async (size) => {
  const { subtree, keys } = await cosigning(tree(5));
  // The same keys on another state, as after a restored backup.
  const fork = tree(size, 'fork');
  const { note, only } = await cosigning(fork);
  for (const signed of [only(0), note])
    await expect(subtree(fork.subtreeRequest(2n, 4n, signed))).rejects.toEqual(
      refusal('held', 'has forgotten'),
    );
  expect(keys[1].calls).toBe(1);
});

test('a state that has lost the log signs none of its subtrees', async () => {
  const { note } = await cosigning(tree(5));
  const { subtree } = await witness({ algorithms: BOTH });
  expect(await outcome(subtree(tree(5).subtreeRequest(2n, 4n, note)))).toBe('held');
});

test('a new ML-DSA key signs under the stored tree, but not on the word of another key', async () => {
  const [store, log] = [inMemory(), tree(5)];
  const { note } = await cosigning(log, { store });
  const keys = [memorySigner('ml-dsa-44', NAME), memorySigner('ml-dsa-44')];
  const engine = await testEngine({ name: NAME, keys, store, logs: [log] });
  const ask = async () => (await engine.signSubtree(log.subtreeRequest(2n, 4n, note), 'public')).signatures;
  const [older, newer] = engine.keys.map(encodeVkey);
  const both = await ask();
  for (const vkey of [older, newer]) expectSubtree(both, vkey, log, 2n, 4n);
  await engine.addCheckpoint(tree(8).request(5n));
  const one = await ask();
  expect(one).toMatch(/^.+\n$/);
  expectSubtree(one, older, log, 2n, 4n);
});

test('a failed signer or store, a damaged row and a disabled log each give no signature', async () => {
  const log = tree(5);
  const { subtree, note, keys, store, engine } = await cosigning(log);
  const ask = () => outcome(subtree(log.subtreeRequest(2n, 4n, note)));
  keys[1].fault = fails('unplugged');
  expect(await ask()).toBe('unavailable');
  keys[1].fault = undefined;
  store.faults.read = fails('disk');
  expect(await ask()).toBe('unavailable');
  store.faults.read = misreads({ size: 9n });
  expect(await ask()).toBe('held');
  store.faults = {};
  expect(await ask()).toBe('ok');
  engine.logs.configure([entry(log, { disabled: true })]);
  expect(await ask()).toBe('unknown-log');
});

test('without an ML-DSA key, subtrees are not offered', async () => {
  const { subtree, note } = await cosigning(tree(5), { algorithms: ['ed25519'] });
  expect(await outcome(subtree(tree(5).subtreeRequest(2n, 4n, note)))).toBe('unsupported');
});

test('oid/ names serve as the name and the origin', async () => {
  const name = 'oid/1.3.6.1.4.1.32473.1';
  const log = tree(14, 'leaf', 'oid/1.3.6.1.4.1.32473.2.0.1');
  const engine = await testEngine({ name, keys: [memorySigner('ml-dsa-44')], logs: [log] });
  const { note } = await engine.addCheckpoint(log.request());
  const { signatures } = await engine.signSubtree(log.subtreeRequest(8n, 13n, note), 'public');
  expect(signatures).toContain(`— ${name} `);
  expectSubtree(signatures, encodeVkey(engine.keys[0]), log, 8n, 13n);
  expect(await engine.latest(sha256(log.origin).toString('hex'), 'public')).toBe(note);
});
