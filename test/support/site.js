// A cosigner's folder, worked in this process through the same functions as the commands.

import { copyFileSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { chooseAnchor } from '../../src/service/anchor.ts';
import { backUp } from '../../src/operations/backup.ts';
import { closeKeys, openKeys } from '../../src/service/keys.ts';
import { checkConfig } from '../../src/config/load.ts';
import { openEngine, withState } from '../../src/service/open.ts';
import { provision } from '../../src/operations/init.ts';
import { accept } from '../../src/operations/recover.ts';
import { readRecords } from '../../src/state/anchor-record.ts';
import { Anchor } from '../../src/state/anchor.ts';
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
    async accept() {
      const aside = [];
      await withKeys((keys) => accept(config(), keys, { clock, onSetAside: (path) => aside.push(path) }));
      return aside;
    },
    backUp: (name) => state((opened) => backUp(opened, path(name))),
    sign: (log, old) => run((engine) => engine.addCheckpoint(log.request(old))),
    header: () => state(async (opened) => (await opened.read()).header),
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
