// A cosigner's folder, worked in this process through the same functions as the commands.

import { copyFileSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { chooseAnchor } from '../../src/service/anchor.ts';
import { backUp } from '../../src/operations/backup.ts';
import { closeKeys, openKeys } from '../../src/service/keys.ts';
import { checkConfig } from '../../src/config/load.ts';
import { openEngine, withState } from '../../src/service/open.ts';
import { changeAnchor } from '../../src/operations/change-anchor.ts';
import { changeLedger } from '../../src/operations/change-ledger.ts';
import { restore } from '../../src/operations/restore.ts';
import { provision } from '../../src/operations/init.ts';
import { accept } from '../../src/operations/recover.ts';
import { readRecords } from '../../src/state/anchor-record.ts';
import { Anchor } from '../../src/state/anchor.ts';
import { positionOf } from '../../src/state/journal.ts';
import { Replica } from '../../src/state/replica.ts';
import { State } from '../../src/state/state.ts';
import { Engine } from '../../src/engine/engine.ts';
import { openOwnCheckpoint } from '../../src/operations/own-checkpoint.ts';
import { recoverLog } from '../../src/operations/holds.ts';
import { parseSignedCheckpoint } from '../../src/formats/checkpoint.ts';
import { anchorFile } from '../../src/store/anchor-file.ts';
import { inSqlite } from '../../src/store/sqlite.ts';
import { entry, NAME, tree } from '../engine/helpers.js';
import { fakeClock } from './engine.js';
import { tempDir } from './temp.js';
import { Database } from './sqlite.js';

export const OTHER = 'log.example/b';
export const fileKey = (path = 'key.pem', algorithm = 'ed25519') => ({ backend: 'file', algorithm, path });
export const tokenKey = (uri) => ({ backend: 'pkcs11', algorithm: 'ed25519', uri, timeoutSeconds: 60 });

/** Nothing is made until `init()`. Change `settings` to edit the config, which has no ledger by default. */
export function site(changes = {}, dir = tempDir()) {
  const logs = [entry(tree(0)), entry(tree(0, 'leaf', OTHER))];
  const settings = { name: NAME, keys: [fileKey()], state: 'state.db', ledger: 'none', logs, ...changes };
  const path = (name) => join(dir, name);
  const config = () => checkConfig(path('config.json'), settings);
  const clock = fakeClock();
  const alarms = [];

  async function withKeys(action) {
    const keys = await openKeys(config());
    return action(keys).finally(() => closeKeys(keys));
  }
  async function open() {
    const engine = await openEngine(config(), { clock, onAlarm: (alarm) => alarms.push(alarm) });
    onTestFinished(() => engine.close().catch(() => {}));
    return engine;
  }
  /** From a start to a clean stop. */
  async function run(action = async () => {}) {
    const engine = await open();
    return action(engine).finally(() => engine.close());
  }
  function sql(action, name = settings.state) {
    const db = new Database(path(name));
    try {
      return action(db);
    } finally {
      db.close();
    }
  }
  const lose = () => ['', '-wal', '-shm'].map((end) => rmSync(path(settings.state + end), { force: true }));
  const state = (action) => withState(config(), action);

  return {
    ...{ dir, path, settings, config, clock, alarms, open, run, sql, lose, state, withKeys },
    init: (unusedKey = false) => provision(config(), { unusedKey }),
    /** Gives the new paths of the files that were set aside. */
    async accept(options) {
      const aside = [];
      // A recovery waits for the next second. Here that comes at once, and the wait is for its last millisecond.
      clock.advance(1000 - (clock.now % 1000));
      const given = { clock: () => clock() + 999, onSetAside: (path) => aside.push(path), ...options };
      await withKeys((keys) => accept(config(), keys, given));
      if (options?.newLedger) settings.ledger = options.newLedger;
      return aside;
    },
    /** As `state ledger` does, this edits the config afterwards. */
    async changeLedger(ledger, options) {
      await withKeys((keys) => changeLedger(config(), keys, ledger, options));
      settings.ledger = ledger;
    },
    /** `anchor` is the config's new setting. */
    changeAnchor(anchor, options) {
      const next = checkConfig(path('config.json'), { ...settings, anchor });
      const save = () => void (settings.anchor = anchor);
      return withKeys((keys) => changeAnchor(config(), next, keys, { save, ...options }));
    },
    /** Runs `state restore`, with the backup of this name if one is given. */
    rebuild: (name) => withKeys((keys) => restore(config(), keys, name && path(name))),
    backUp: (name) => state((opened) => backUp(opened, path(name))),
    sign: (log, old) => run((engine) => engine.addCheckpoint(log.request(old))),
    header: () => state(async (opened) => (await opened.read()).header),
    position: () => state(async (opened) => positionOf((await opened.read()).header)),
    records: () =>
      withKeys(async (keys) =>
        (await readRecords((await chooseAnchor(config(), keys)).places, keys)).filter(({ isOurs }) => isOurs),
      ),
    /** What a snapshot of the volume would hold. */
    rawCopy(name) {
      rmSync(path(name), { force: true });
      sql((db) => db.prepare('VACUUM INTO ?').run(path(name)));
    },
    restore: (name) => (lose(), copyFileSync(path(name), path(settings.state))),
    has: (name) => existsSync(path(name)),
    /** Writes the config, for the built command. */
    save: () => writeFileSync(path('config.json'), JSON.stringify(settings)),
  };
}

/** A site that has cosigned size 3, been copied to `old.db`, and then cosigned size 5. */
export async function signedSite(changes) {
  const made = site(changes);
  await made.init();
  const three = await made.sign(tree(3));
  made.rawCopy('old.db');
  const five = await made.sign(tree(5), 3n);
  return { ...made, three: three.note, five: five.note };
}

/** Extends size 3, and contradicts size 5. */
export const FORK = tree(3).append('x', 'y', 'z');

export async function recoverFrom(engine, note) {
  const checkpoint = parseSignedCheckpoint(note);
  return recoverLog(
    engine.state,
    openOwnCheckpoint(checkpoint, engine.keys, await engine.logs.get(checkpoint.origin)),
  );
}

/** An engine on the site's files, whose anchor `place`, `store` and `keys` can be wrapped. */
export async function openWith(w, { place = anchorFile(w.path('anchor.db')), store, keys, ...settings }) {
  const state = new State(store ?? inSqlite(w.path(w.settings.state)), w.settings.name);
  onTestFinished(() => state.close().catch(() => {}));
  keys ??= await openKeys(w.config());
  const anchor = new Anchor(state, keys, { places: [place], everySeconds: 0, ...settings });
  return Engine.open({ keys, state, anchor, logs: w.settings.logs, clock: w.clock });
}

/** Calls `intercept(real, count)` in place of each write to any state or ledger, until the result is called. */
export function onWrite(intercept) {
  let count = 0;
  const { use } = Replica.prototype;
  const watched = (store) =>
    new Proxy(store, {
      get(_, name) {
        if (name === 'write') return (...args) => intercept(() => store.write(...args), ++count);
        return typeof store[name] === 'function' ? store[name].bind(store) : store[name];
      },
    });
  const spy = vi.spyOn(Replica.prototype, 'use').mockImplementation(function (action) {
    return use.call(this, (store) => action(watched(store)));
  });
  const stop = () => spy.mockRestore();
  onTestFinished(stop);
  return stop;
}

/** Runs the action with a power cut `'before'` or `'after'` the write with this number. False if it makes fewer writes. */
export async function interrupt(action, when, failing) {
  let isCut = false;
  const stop = onWrite(async (real, count) => {
    if (count < failing) return real();
    if (count === failing && when === 'after') await real();
    isCut = true;
    throw new Error('power cut');
  });
  await action().catch((error) => isCut || Promise.reject(error));
  stop();
  return isCut;
}
