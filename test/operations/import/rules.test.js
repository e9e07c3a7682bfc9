import { sign } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { memorySigner } from '../../../signers/memory.ts';
import { readLitewitness, readOmniwitness } from '../../../src/operations/import/witnesses.ts';
import { checkKeys, withKeys } from '../../../src/state/identity.ts';
import { importState } from '../../../src/operations/import/import.ts';
import { ownKeys } from '../../../src/engine/keys.ts';
import { originHash } from '../../../src/formats/checkpoint.ts';
import { encodeVkey, parseLogKey } from '../../../src/formats/vkey.ts';
import { memoryLog } from '../../../src/testing.ts';
import { Verifier } from '../../../src/trust/verifier.ts';
import { leaves, outcome, testEngine } from '../../support/engine.js';
import { ed25519Key, sha256, signatureLine, signedNote, treeHead } from '../../support/logs.js';
import { cosignedRow, headOf, litewitnessFile, NAME, omniwitnessFile, usedKey } from './helpers.js';

const NOW = 1_800_000_000n;
const newLog = (origin, size) => memoryLog(origin).append(...leaves(size));
const lite = (...rows) => readLitewitness(litewitnessFile(rows));
const omni = (...rows) => readOmniwitness(omniwitnessFile(rows));

/** An engine that signs with `key`. `addKey` gives it one more, which awaits an import. */
async function setUp(logs = []) {
  const signerOf = ({ publicKey, pair }) => ({
    algorithm: 'ed25519',
    publicKey,
    sign: async (message) => sign(null, message, pair.privateKey),
    close: async () => {},
  });
  const key = usedKey();
  const engine = await testEngine({ keys: [signerOf(key)], logs });
  const { state } = engine;
  const keys = [...engine.keys];
  return {
    key,
    engine,
    keys,
    async addKey(added = usedKey()) {
      keys.push(...ownKeys(NAME, [{ signer: added.pair ? signerOf(added) : added }]));
      await state.amend('keys', (identity) => withKeys(identity, keys, []));
      return added;
    },
    take: (foreign, { proofs = [], ...more } = {}) =>
      importState({ state, keys }, engine.logs, {
        ...{ source: 'test', retiredKeys: [], dryRun: false, proofs: async () => proofs },
        ...foreign,
        ...more,
      }),
    head: async ({ origin }) => (await state.read({ origin, hash: originHash(origin) })).head,
    all: () => state.use((store) => Promise.all([store.read({}), store.heads(), store.logs()])),
    add: (request) => outcome(engine.addCheckpoint(request)),
  };
}

describe.each([
  ['litewitness', (_, ...logs) => lite(...logs)],
  ['omniwitness', (key, ...logs) => omni(...logs.map((log) => cosignedRow(log, key)))],
])('from %s', (_, stateOf) => {
  test('carries on from each tree, and refuses its fork', async () => {
    const { key, take, add } = await setUp();
    const log = newLog('go.sum-like/a', 4);
    const fork = log.fork().append('other');
    const { logs } = await take(stateOf(key, log.append('e')));
    expect(logs).toEqual([{ origin: log.origin, size: 5n, tree: 'added', log: 'added' }]);
    expect(await add(fork.request())).toBe('conflict');
    expect(await add(fork.request(5n))).toBe('inconsistent');
    expect(await add(fork.append('f').request(5n))).toBe('inconsistent');
    expect(await add(log.append('f').request(5n))).toBe('ok');
  });

  test('a dry run reports the same, and changes nothing', async () => {
    const { addKey, take, all } = await setUp();
    const foreign = stateOf(await addKey(), newLog('log.example/a', 3));
    const before = await all();
    const dry = await take(foreign, { dryRun: true });
    expect(await all()).toEqual(before);
    expect(await take(foreign)).toEqual(dry);
    expect(await all()).not.toEqual(before);
  });

  test('never lowers a tree, and may be repeated', async () => {
    const log = newLog('log.example/a', 3);
    const { key, take, add, head } = await setUp([log]);
    const foreign = stateOf(key, log);
    await take(foreign);
    expect((await take(foreign)).logs).toMatchObject([{ tree: 'same', log: 'known' }]);
    await add(log.append('d').request(3n));
    const ours = await head(log);
    expect((await take(foreign)).logs).toMatchObject([{ tree: 'kept' }]);
    expect(await head(log)).toEqual(ours);
  });

  test('another root for our size stops all of it', async () => {
    const log = newLog('log.example/b', 3);
    const { addKey, take, add, all } = await setUp([log]);
    await add(log.fork().append('ours').request());
    const foreign = stateOf(await addKey(), newLog('log.example/a', 2), log.append('theirs'));
    const before = await all();
    await expect(take(foreign)).rejects.toThrow(
      /log.example\/b.*another root for size 4.*Nothing was imported/,
    );
    expect(await all()).toEqual(before);
  });

  test('raises our tree only with a proof, and keeps our later time', async () => {
    const log = newLog('log.example/a', 3);
    const { key, take, add, head } = await setUp([log]);
    const fork = log.fork().append('x', 'y', 'z');
    await add(log.append('d').request());
    const foreign = stateOf(key, log.append('e', 'f'));
    await expect(take(foreign)).rejects.toThrow('give a consistency proof from our size 4 to 6');
    const proofs = [fork.proof(0n, 4n)];
    await expect(take(stateOf(key, fork), { proofs })).rejects.toThrow('no proof verifies');
    expect(await head(log)).toMatchObject({ size: 4n });
    await take(foreign, { proofs: [...proofs, log.proof(0n, 4n)] });
    expect(await head(log)).toMatchObject({ size: 6n, time: NOW });
  });

  test('frees a key only if our larger tree extends what that key signed', async () => {
    const log = newLog('log.example/a', 2);
    const { addKey, take, add } = await setUp([log]);
    const [fork, earlier] = [log.fork().append('x'), log.append('c').fork()];
    await add(log.append('d', 'e').request());
    const key = await addKey();
    const proofs = [log.proof(0n, 3n)];
    await expect(take(stateOf(key, fork))).rejects.toThrow('proof from size 3 to our size 5');
    await expect(take(stateOf(key, fork), { proofs })).rejects.toThrow('no proof verifies');
    expect(await take(stateOf(key, earlier), { proofs })).toMatchObject({
      logs: [{ tree: 'kept' }],
      awaited: [],
    });
  });

  test('a halted state takes nothing', async () => {
    const { key, engine, take } = await setUp();
    await engine.state.amend('halted', (identity) => ({ ...identity, halt: { kind: 'rolled back' } }));
    await expect(take(stateOf(key, newLog('log.example/a', 1)))).rejects.toThrow('rolled back');
  });

  test('a state without logs frees no key', async () => {
    const { addKey, take } = await setUp();
    await expect(take(stateOf(await addKey()))).rejects.toThrow('it holds no log');
  });
});

test('sizes above 2^53 stay exact', async () => {
  const { key, take, head } = await setUp();
  const [a, b] = [2n ** 53n + 1n, 2n ** 63n - 1n].map((size) =>
    treeHead({ origin: `log.example/${size}`, size }),
  );
  await take(lite({ ...a, keys: [] }));
  await take(omni({ origin: b.origin, note: signedNote(b, key.line(b)) }));
  expect([(await head(a)).size, (await head(b)).size]).toEqual([a.size, b.size]);
});

test('disabled, keyless and unusable logs keep their trees for when they return', async () => {
  const { key, engine, take, add } = await setUp();
  const logs = ['keyless', 'unusable', 'disabled', 'unlisted'].map((name) =>
    newLog(`log.example/${name}`, 3),
  );
  const [keyless, unusable, disabled, unlisted] = logs;
  const first = await take(lite({ ...headOf(keyless), keys: [] }, { ...headOf(unusable), keys: ['junk'] }));
  expect(first.logs).toMatchObject([{ log: 'disabled' }, { log: 'disabled', warning: expect.any(String) }]);
  const second = await take(
    omni(
      { ...cosignedRow(disabled, key), disabled: true },
      { ...cosignedRow(unlisted, key), vkey: undefined },
    ),
  );
  expect(second.logs.map(({ log }) => log).sort()).toEqual(['disabled', 'no keys']);
  for (const log of logs) expect(await add(log.request(3n))).toBe('unknown-log');
  engine.logs.configure(logs.map(({ origin, vkey }) => ({ origin, keys: [vkey] })));
  for (const log of logs)
    expect([await add(log.request()), await add(log.request(3n))]).toEqual(['conflict', 'ok']);
});

test('a false root for size 0 does not block the log', async () => {
  const { key, take, add } = await setUp();
  const [a, b] = [newLog('log.example/a', 2), newLog('log.example/b', 2)];
  const empty = treeHead({ origin: b.origin, size: 0n });
  await take(lite({ origin: a.origin, size: 0n, root: 'anything', keys: [a.vkey] }));
  await take(omni({ origin: b.origin, vkey: b.vkey, note: signedNote(empty, key.line(empty)) }));
  expect([await add(a.request()), await add(b.request())]).toEqual(['ok', 'ok']);
});

describe("litewitness's state, which names no key,", () => {
  test('gives a log all its keys', async () => {
    const { take, add } = await setUp();
    const [old, log] = [newLog('log.example/a', 2), newLog('log.example/a', 2)];
    await take(lite({ ...headOf(log), keys: [old.vkey, log.vkey] }));
    expect([await add(old.request(2n)), await add(log.request(2n))]).toEqual(['ok', 'ok']);
  });

  test('frees one Ed25519 key, and no other', async () => {
    const { keys, addKey, take } = await setUp();
    await addKey();
    await addKey(memorySigner('ml-dsa-44', 'used'));
    const foreign = lite(newLog('log.example/a', 1));
    expect((await take(foreign)).awaited).toEqual([keys[2]]);
    await addKey();
    await addKey();
    await expect(take(foreign)).rejects.toThrow('does not say whose it is');
  });
});

describe("omniwitness's notes", () => {
  test('are kept without the lines that strangers attached', async () => {
    const { key, take, head } = await setUp();
    const log = newLog('log.example/a', 3);
    const junk = [
      signatureLine(NAME, key.keyId, Buffer.alloc(72, 1)),
      signatureLine(log.origin, Buffer.from(log.vkey.split('+')[1], 'hex'), Buffer.alloc(64)),
      '— odd\x7f AAAAAAA=\r\n',
      ...leaves(100).map((name) => signatureLine('junk', sha256(name).subarray(0, 4), 'x')),
    ];
    const row = cosignedRow(log, key);
    await take(omni({ ...row, note: log.checkpoint() + junk.join('') + key.line(headOf(log)) }));
    expect(await head(log)).toMatchObject({ note: row.note, time: 1_700_000_000n });
  });

  test('are refused if a key of ours did not cosign one of them, unless that key is retired', async () => {
    const { key, take, all } = await setUp();
    const [log, stranger] = [newLog('log.example/b', 3), usedKey()];
    const good = cosignedRow(newLog('log.example/a', 1), key);
    const before = await all();
    const forged = { ...cosignedRow(log, key), note: log.checkpoint() + key.line(treeHead()) };
    for (const row of [cosignedRow(log, stranger), forged])
      await expect(take(omni(good, row))).rejects.toThrow(/log.example\/b.*no cosignature by a current key/);
    expect(await all()).toEqual(before);
    const retiredKeys = [new Verifier(parseLogKey(stranger.vkey))];
    expect((await take(omni(good, cosignedRow(log, stranger)), { retiredKeys })).logs).toHaveLength(2);
  });

  test('free only the keys that signed them', async () => {
    const { engine, keys, addKey, take } = await setUp();
    const [signed, other] = [await addKey(), await addKey()];
    const log = newLog('log.example/a', 1);
    expect((await take(omni({ origin: log.origin, vkey: log.vkey }))).awaited).toHaveLength(2);
    expect((await take(omni(cosignedRow(log, signed)))).awaited.map(encodeVkey)).toEqual([other.vkey]);
    const { identity } = (await engine.state.read()).header;
    checkKeys(identity, keys.slice(0, 2));
    expect(() => checkKeys(identity, keys)).toThrow('may have signed elsewhere');
  });

  test.each([3, 4])('of size %i move our time for size 4 forward, and leave our note', async (size) => {
    const log = newLog('log.example/a', 4);
    const { key, take, add, head } = await setUp([log]);
    await add(log.request());
    const { note } = await head(log);
    const theirs = headOf(newLog(log.origin, size));
    await take(omni({ origin: log.origin, note: signedNote(theirs, key.line(theirs, NOW + 5n)) }));
    expect(await head(log)).toMatchObject({ size: 4n, time: NOW + 5n, note });
  });

  test('give the origin, which SQLite may have made a number, and the budget comes along', async () => {
    const { key, engine, take } = await setUp();
    const [head, logKey] = [treeHead({ origin: '0123' }), ed25519Key('log.example/key')];
    const note = signedNote(head, logKey.line(head), key.line(head));
    const { logs } = await take(omni({ origin: '0123', vkey: logKey.vkey, note, qpd: 86.4 }));
    expect(logs).toMatchObject([{ origin: '0123', log: 'added' }]);
    expect(await engine.logs.get('0123')).toMatchObject({ qpd: 87 });
  });
});
