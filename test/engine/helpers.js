import { generateKeyPairSync, sign } from 'node:crypto';
import { expect } from 'vitest';
import { originHash, parseSignedCheckpoint } from '../../src/formats/checkpoint.ts';
import { encodeNote } from '../../src/formats/note.ts';
import { encodeVkey, KeyType, makeVkey } from '../../src/formats/vkey.ts';
import { inMemory } from '../../src/store/memory.ts';
import { memoryLog, memorySigner } from '../../src/testing.ts';
import { verifiedLines } from '../../src/trust/open.ts';
import { verifySubtreeSignature } from '../../src/verify.ts';
import { fakeClock, leaves, testEngine } from '../support/engine.js';
import { faultySigner, faultyStore } from '../support/faults.js';

export const NAME = 'witness.example/w1';
export const ORIGIN = 'log.example/a';
export const BOTH = ['ed25519', 'ml-dsa-44'];
export const NOW = 1_800_000_000n;

/** One log at any size. Another `prefix` gives a fork of it. */
export const tree = (size, prefix, origin = ORIGIN) =>
  memoryLog(origin, origin).append(...leaves(size, prefix));
export const entry = (log, rest) => ({ origin: log.origin, keys: [log.vkey], ...rest });
export const refusal = (code, words = '') =>
  expect.objectContaining({ code, message: expect.stringContaining(words) });

/** An engine whose parts can be held and broken. Two that are given one `store` are one cosigner. */
export async function witness({
  algorithms = ['ed25519'],
  types = [],
  store = inMemory(),
  logs = [tree(0)],
  check,
} = {}) {
  const parts = {
    keys: algorithms.map((algorithm) => faultySigner(memorySigner(algorithm, NAME))),
    store: faultyStore(store),
    clock: fakeClock(),
  };
  const alarms = [];
  const keys = parts.keys.map((signer, i) => ({ signer, type: types[i] }));
  const onAlarm = (alarm) => alarms.push(alarm);
  const engine = await testEngine({ name: NAME, logs, ...parts, keys, check, onAlarm });
  return {
    ...parts,
    engine,
    alarms,
    signer: parts.keys[0],
    add: (body) => engine.addCheckpoint(body),
    sign: (body) => engine.signCheckpoint(body),
    subtree: async (body) => (await engine.signSubtree(body, 'public')).signatures,
    head: async (origin = ORIGIN) =>
      (await store.read({ heads: [originHash(origin)] })).heads.get(originHash(origin)),
    /** The times of our lines in a note, all of which must verify. */
    times: ({ note }) =>
      verifiedLines(parseSignedCheckpoint(note), engine.keys).map((line) => line.timestamp),
  };
}

/** Throws unless the reply holds that key's signature on this range of the log. */
export function expectSubtree(reply, vkey, log, start, end) {
  const subtree = { start, end, hash: log.hash(start, end) };
  const { line, bare } = verifySubtreeSignature(reply, { vkey, origin: log.origin, subtree });
  expect(reply).toContain(reply.startsWith('—') ? line : Buffer.from(bare).toString('base64'));
}

/** A log that signs whatever text it is given, with a new signature each time. */
export function ecdsaLog(name = ORIGIN) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const key = makeVkey(name, KeyType.ecdsa, publicKey.export({ format: 'der', type: 'spki' }));
  function signed(size, root, extension = '') {
    const text = `${name}\n${size}\n${Buffer.from(root).toString('base64')}\n${extension}`;
    const signature = sign('sha256', Buffer.from(text), privateKey);
    return encodeNote({ text, signatures: [{ name, keyId: key.keyId, signature }] });
  }
  return { origin: name, vkey: encodeVkey(key), publicKey: key.publicKey, signed };
}
