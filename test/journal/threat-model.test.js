// Each row of "What is protected" in docs/threat-model.md, under its own name.

import { generateKeyPairSync } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { createCosigner, memoryStore, openCosigner, sqliteStore } from '../../src/index.ts';
import { changeLedger } from '../../src/operations/change-ledger.ts';
import { releaseAll, releaseLog } from '../../src/operations/holds.ts';
import { memorySigner } from '../../src/testing.ts';
import {
  fork,
  LOGS,
  NAME,
  ORIGIN,
  OTHER,
  rawCopy,
  removeDatabase,
  tree,
  withDatabase,
} from '../state/helpers.js';
import { fakeClock, outcome } from '../support/engine.js';
import { fails, faultySigner } from '../support/faults.js';
import { fileKey, site, tokenKey } from '../support/site.js';
import { tempToken } from '../support/softhsm.js';
import { tempDir } from '../support/temp.js';
import { snapshot, withOurs } from './helpers.js';

const PARTS = ['state.db', 'ledger.db', 'anchor.db'];

/** A program's witness in a folder. `open` may be given other files, or other options. */
function program(dir = tempDir()) {
  const path = (name) => join(dir, name);
  const alarms = [];
  async function open({ state = 'state.db', ledger = 'ledger.db', anchor = 'anchor.db', ...rest } = {}) {
    const cosigner = await createCosigner({
      name: NAME,
      keys: [memorySigner('ed25519', NAME)],
      store: sqliteStore(path(state), { create: true }),
      ledger: ledger ? sqliteStore(path(ledger), { create: true }) : undefined,
      anchor: anchor ? path(anchor) : undefined,
      logs: LOGS,
      onAlarm: (alarm) => alarms.push(alarm),
      ...rest,
    });
    onTestFinished(() => cosigner.close().catch(() => {}));
    return cosigner;
  }
  const offer = async (request, options) => {
    const cosigner = await open(options);
    return cosigner.cosign(request).finally(() => cosigner.close());
  };
  const copy = (from, to) => writeFileSync(path(to), readFileSync(path(from)));
  const kinds = () => alarms.map(({ kind }) => kind);
  return { dir, path, alarms, kinds, open, offer, copy, save: (...names) => rawCopy(...names.map(path)) };
}

/** It has signed size 5, and then size 9. `back` puts the named files back as they were in between. */
async function signedTo9(names, options) {
  const w = program();
  await w.offer(tree(5).request(), options);
  const back = w.save(...names);
  return { ...w, back, nine: (await w.offer(tree(9).request(5n), options)).note };
}

const FORK = fork(7).request(5n);
const AT_9 = { code: 'conflict', size: 9n };

/** A witness with a config, for what only the operator's commands can do. */
async function configured(changes) {
  const w = site({ logs: LOGS, ledger: 'ledger.db', ...changes });
  w.clock.now = Date.now();
  await w.init();
  return w;
}

test('A log signs a fork.', async () => {
  const w = await signedTo9([]);
  expect(await outcome(w.offer(fork(9).request(9n)))).toBe('inconsistent');
  expect(w.alarms).toEqual([{ kind: 'fork', origin: ORIGIN, size: 9n }]);
  const store = sqliteStore(w.path('state.db'));
  expect(await store.evidence().finally(() => store.close())).toMatchObject([
    { kind: 'fork', stored: w.nine },
  ]);
});

test('Requests or processes race.', async () => {
  const w = program();
  const both = [await w.open(), await w.open()];
  const requests = [6, 7, 8, 9].map((size) => fork(size).request());
  const outcomes = await Promise.all(requests.map((request, i) => outcome(both[i % 2].cosign(request))));
  expect(outcomes.toSorted()).toEqual(['conflict', 'conflict', 'conflict', 'ok']);
});

test.each(['state', 'ledger'])('The state or the ledger rolls back. Here it is the %s.', async (copy) => {
  const w = await signedTo9([`${copy}.db`]);
  w.back();
  await expect(w.offer(FORK)).rejects.toMatchObject(AT_9);
  expect(w.alarms).toEqual([{ kind: 'repair', copy, heads: 1 }]);
  expect(await outcome(w.offer(tree(12).request(9n)))).toBe('ok');
});

test('Two clones share the ledger.', async () => {
  const w = program();
  await w.offer(tree(5).request());
  w.copy('state.db', 'clone.db');
  const both = [await w.open(), await w.open({ state: 'clone.db' })];
  for (let size = 6; size < 12; size++) {
    await both[size % 2].cosign(tree(size).request(BigInt(size - 1)));
    const rival = tree(size - 1).append('x', 'y');
    await expect(both[1 - (size % 2)].cosign(rival.request(BigInt(size - 1)))).rejects.toMatchObject({
      size: BigInt(size),
    });
  }
  expect(new Set(w.kinds())).toEqual(new Set(['repair']));
});

test('Two twins share the anchor.', async () => {
  const w = program();
  await w.offer(tree(5).request());
  for (const name of ['state', 'ledger']) w.copy(`${name}.db`, `twin-${name}.db`);
  const [first, second] = [
    await w.open(),
    await w.open({ state: 'twin-state.db', ledger: 'twin-ledger.db' }),
  ];
  await first.cosign(tree(9).request(5n));
  expect(await outcome(second.cosign(FORK))).toBe('held');
  expect(w.kinds()).toContain('halt');
  expect(await outcome(first.cosign(tree(12).request(9n)))).toBe('ok');
});

test('Every copy rolls back past the anchor.', async () => {
  const w = await signedTo9(['state.db', 'ledger.db']);
  w.back();
  await expect(w.offer(FORK)).rejects.toThrow('older than its anchor');
  await expect(w.offer(FORK, { anchor: false })).rejects.toThrow('older than its anchor');
});

test.each([
  ['its next request', (cosigner) => outcome(cosigner.cosign(FORK))],
  ['its stop', (cosigner) => cosigner.close()],
  ['an idle moment', (_, alarms) => expect.poll(() => alarms, { timeout: 30_000 }).not.toEqual([])],
])('Everything is restored under a running process. It halts at %s.', async (_, meet) => {
  const w = await configured({ anchor: { everySeconds: 1 } });
  w.save();
  await w.sign(tree(5));
  const restore = snapshot(w);
  const alarms = [];
  const cosigner = await openCosigner(w.path('config.json'), { onAlarm: (alarm) => alarms.push(alarm) });
  onTestFinished(() => cosigner.close().catch(() => {}));
  await cosigner.cosign(tree(9).request(5n));
  restore();
  await meet(cosigner, alarms);
  expect(alarms).toMatchObject([{ kind: 'halt' }]);
  w.settings.anchor = { backend: 'none' };
  await expect(w.sign(fork(7), 5n)).rejects.toThrow('this state signs nothing');
});

test.each([
  ['a head is gone', 'DELETE FROM heads', 'held'],
  ['a head is damaged', 'UPDATE heads SET size = 5', 'held'],
  ['an entry is gone', "DELETE FROM journal WHERE kind = 'keys'", 'conflict'],
])('Some rows of a copy are lost or damaged. Here %s.', async (_, damage, alone) => {
  const rows = (w, name) =>
    withDatabase(w.path(name), (db) =>
      ['heads', 'journal'].map((table) => db.prepare(`SELECT * FROM ${table}`).all()),
    );
  const w = await signedTo9([]);
  const whole = rows(w, 'state.db');
  for (const copy of ['state.db', 'ledger.db']) {
    withDatabase(w.path(copy), (db) => db.exec(damage));
    await expect(w.offer(FORK)).rejects.toMatchObject(AT_9);
    expect(rows(w, copy)).toEqual(whole);
  }
  const single = await signedTo9([], { ledger: false });
  withDatabase(single.path('state.db'), (db) => db.exec(damage));
  expect(await outcome(single.offer(FORK, { ledger: false }))).toBe(alone);
});

test.each([
  ['lost', 'DELETE FROM journal WHERE size = 9'],
  ['damaged', 'UPDATE journal SET hash = zeroblob(32) WHERE size = 9'],
])(
  "the state's %s row for the anchor's position is rebuilt from the ledger, and halts nothing",
  async (_, damage) => {
    const w = await signedTo9([]);
    const anchorAt9 = w.save('anchor.db');
    await w.offer(tree(10).request(9n));
    anchorAt9();
    withDatabase(w.path('state.db'), (db) => db.exec(damage));
    expect(await outcome(w.offer(tree(11).request(10n)))).toBe('ok');
    expect(w.kinds()).toEqual(['repair']);
  },
);

test.each(['state', 'ledger'])(
  "a damaged hash in the %s's header is repaired from the other copy",
  async (copy) => {
    const w = await signedTo9([]);
    const damage = "UPDATE header SET json = json_set(json, '$.hash', lower(hex(zeroblob(32))))";
    withDatabase(w.path(`${copy}.db`), (db) => db.exec(damage));
    await expect(w.offer(FORK)).rejects.toMatchObject(AT_9);
    expect(w.alarms).toMatchObject([{ kind: 'repair', copy }]);
  },
);

test('a halt that a process made while the ledger was away is not dropped by an old ledger', async () => {
  const w = program();
  const options = { anchor: false };
  await w.offer(tree(3).request(), options);
  const stateAt3 = w.save('state.db');
  await w.offer(tree(5).request(3n), options);
  const ledgerAt5 = w.save('ledger.db');
  const cosigner = await w.open(options);
  await cosigner.cosign(tree(9).request(5n));
  removeDatabase(w.path('ledger.db'));
  stateAt3();
  await cosigner.close();
  ledgerAt5();
  await expect(w.offer(FORK, options)).rejects.toThrow('has been rolled back');
});

test('The state is restored to before a change of ledger.', async () => {
  const w = await configured({ anchor: { backend: 'none' } });
  await w.sign(tree(5));
  const back = rawCopy(w.path('state.db'));
  await w.withKeys((keys) => changeLedger(w.config(), keys, 'new.db'));
  w.settings.ledger = 'new.db';
  await w.sign(tree(9), 5n);
  back();
  w.settings.ledger = 'ledger.db';
  await expect(w.sign(fork(7), 5n)).rejects.toThrow('not the one that the state uses now');
  w.settings.ledger = 'new.db';
  await expect(w.sign(fork(7), 5n)).rejects.toMatchObject(AT_9);
});

test('The witness meets its own cosignature on a tree that it has forgotten.', async () => {
  const w = await signedTo9(PARTS);
  w.back();
  expect(await outcome(w.offer(withOurs(tree(9), w.nine)))).toBe('held');
  expect(w.alarms).toMatchObject([{ kind: 'forgotten', origin: ORIGIN, size: 9n }, { kind: 'halt' }]);
  await expect(w.offer(tree(1, OTHER).request())).rejects.toThrow('has forgotten that it signed size 9');
  expect(withDatabase(w.path('ledger.db'), (db) => db.prepare('SELECT note FROM heads').get().note)).toBe(
    w.nine,
  );
});

test.each([
  ['a later tree', tree(9), tree(9)],
  ["a second tree of the head's size", tree(9), fork(9)],
])('A stranger replays a cosignature from before a recovery. Here it is on %s.', async (_, lost, head) => {
  const w = await configured();
  await w.sign(tree(5));
  const back = rawCopy(...PARTS.map(w.path));
  const replay = withOurs(lost, (await w.sign(lost, 5n)).note);
  back();
  if (head.checkpoint() !== lost.checkpoint()) await w.sign(head, 5n);
  w.clock.advance(2000);
  await w.accept();
  await w.run(async (engine) => {
    await releaseAll(engine.state);
    expect(await outcome(engine.addCheckpoint(replay))).toBe('held');
    expect(await outcome(engine.addCheckpoint(tree(1, OTHER).request()))).toBe('ok');
    expect(await releaseLog(engine.state, ORIGIN, true)).toBe(9n);
    expect(await outcome(engine.addCheckpoint(replay))).not.toBe('held');
    expect(await outcome(engine.addCheckpoint(head.fork().append('more').request(9n)))).toBe('ok');
  });
  expect(w.alarms.filter(({ kind }) => kind === 'forgotten' || kind === 'halt')).toMatchObject([
    { kind: 'forgotten' },
  ]);
});

// test/crash/ does this with real kills and a real full disk.
test.each(['store', 'ledger'])(
  'The host crashes, or the disk fills. Here a write to the %s fails.',
  async (copy) => {
    const stores = { store: memoryStore(), ledger: memoryStore() };
    const { commit } = stores[copy];
    let isFull = false;
    stores[copy].commit = (change) => (isFull ? fails('disk full')() : commit(change));
    const cosigner = await createCosigner({
      name: NAME,
      keys: [memorySigner('ed25519')],
      logs: LOGS,
      ...stores,
    });
    onTestFinished(() => cosigner.close());
    isFull = true;
    for (const request of [tree(5).request(), tree(5).request(copy === 'ledger' ? 5n : 0n)])
      expect(await outcome(cosigner.cosign(request))).toBe('unavailable');
    expect(await cosigner.latest(ORIGIN).catch(() => undefined)).toBeUndefined();
  },
);

test('The state is lost.', async () => {
  const w = await configured();
  await w.sign(tree(5));
  for (const name of ['state.db', 'ledger.db']) {
    removeDatabase(w.path(name));
    await expect(w.init(true)).rejects.toThrow('does not wipe the slate');
    expect(w.has('state.db')).toBe(false);
  }
});

test('A key has signed elsewhere.', async () => {
  const w = site({ logs: LOGS, keys: [fileKey('used.pem')] });
  const pem = generateKeyPairSync('ed25519').privateKey.export({ format: 'pem', type: 'pkcs8' });
  writeFileSync(w.path('used.pem'), pem, { mode: 0o600 });
  await w.init();
  await expect(w.sign(tree(5))).rejects.toThrow('may have signed elsewhere');
});

test('The clock is set back.', async () => {
  const clock = fakeClock();
  const cosigner = await program().open({ clock });
  const { timestamp } = await cosigner.cosign(tree(5).request());
  clock.advance(-30_000);
  expect((await cosigner.cosign(tree(6).request(5n))).timestamp).toBe(timestamp);
  clock.advance(-3_600_000);
  expect(await outcome(cosigner.cosign(tree(7).request(6n)))).toBe('unavailable');
});

test('A disk is stolen, or a token is faulty.', async () => {
  const w = await configured({ keys: [tokenKey(tempToken().uri())] });
  await w.sign(tree(5));
  expect(readdirSync(w.dir).filter((name) => !/\.(db|unfinished)$/.test(name))).toEqual([]);
  await w.withKeys(async ([{ signer }]) =>
    expect(await signer.describe()).toMatchObject({ sensitive: true, extractable: false }),
  );

  const faulty = faultySigner(memorySigner('ed25519'));
  const cosigner = await program().open({ keys: [faulty] });
  faulty.fault = () => new Uint8Array(64);
  expect(await outcome(cosigner.cosign(tree(5).request()))).toBe('unavailable');
});
