// Other witnesses' state, written from their schemas, and a cosigner that has taken their key.

import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { cosigner, serve } from '../../support/command.js';
import { cosignatureKey, sha256, treeHead } from '../../support/logs.js';
import { tempDir } from '../../support/temp.js';
import { Database } from '../../support/sqlite.js';

export const NAME = 'witness.example/w1';

export const headOf = (log) => treeHead({ origin: log.origin, size: log.size, root: log.hash() });

/** A cosigning key with its `pair`, and its `entry` for a config. */
export function usedKey(name = NAME) {
  const pair = generateKeyPairSync('ed25519');
  const path = join(tempDir(), 'key.pem');
  writeFileSync(path, pair.privateKey.export({ format: 'pem', type: 'pkcs8' }), { mode: 0o600 });
  return { ...cosignatureKey(name, pair), pair, entry: { backend: 'file', algorithm: 'ed25519', path } };
}

/** A cosigner with a config written by hand, after `init`. */
export async function successor(settings, initArgs = []) {
  const dir = tempDir();
  const config = { name: NAME, state: 'state.db', listen: '127.0.0.1:0', ...settings };
  writeFileSync(join(dir, 'config.json'), JSON.stringify(config));
  const run = (args, options) => cosigner(args, { cwd: dir, ...options });
  const made = await run(['init', ...initArgs]);
  expect(made.code, made.stderr).toBe(0);
  return {
    dir,
    run,
    made,
    take: (kind, file, ...args) => run(['state', 'import', '--from', kind, file, ...args]),
    serve: () => serve({ cwd: dir }),
  };
}

/** It stays open until the test ends, unless it is closed. */
function database(schema) {
  const db = new Database(join(tempDir(), 'old.db'));
  onTestFinished(() => void db.close());
  db.exec('PRAGMA journal_mode = WAL');
  db.exec('PRAGMA synchronous = OFF');
  return db.exec(schema);
}

/** Rows are memory logs, or `{ origin, size, root, keys }`. */
export function openLitewitness(rows) {
  const db = database(`
    CREATE TABLE log (origin TEXT PRIMARY KEY, tree_size INTEGER NOT NULL, tree_hash TEXT NOT NULL);
    CREATE TABLE key (origin TEXT NOT NULL, key TEXT NOT NULL)`);
  for (const row of rows) {
    const { origin, size, root = row.hash(), keys = [row.vkey] } = row;
    db.prepare('INSERT INTO log VALUES (?, ?, ?)').run(origin, size, Buffer.from(root).toString('base64'));
    for (const key of keys) db.prepare('INSERT INTO key VALUES (?, ?)').run(origin, key);
  }
  return db;
}

export const litewitnessFile = (rows) => openLitewitness(rows).close().name;

/** Rows are `{ origin, vkey, note, qpd, disabled }`. Without a vkey, the log has no row in `logs`. */
export function omniwitnessFile(rows) {
  const db = database('CREATE TABLE chkpts (logID BLOB PRIMARY KEY, chkpt BLOB)');
  for (const { origin, vkey, note, qpd = 0, disabled = false } of rows) {
    const id = sha256(`o:${origin}`).toString('hex');
    if (note) db.prepare('INSERT INTO chkpts VALUES (?, ?)').run(id, Buffer.from(note));
    if (!vkey) continue;
    db.exec(`CREATE TABLE IF NOT EXISTS logs
      (logID BLOB PRIMARY KEY, origin STRING NOT NULL, vkey STRING NOT NULL, contact STRING, qpd FLOAT64, disabled BOOL)`);
    db.prepare("INSERT INTO logs VALUES (?, ?, ?, '', ?, ?)").run(id, origin, vkey, qpd, Number(disabled));
  }
  return db.close().name;
}

/** omniwitness's row for a memory log that `key` has cosigned. */
export const cosignedRow = (log, key, seconds) => ({
  origin: log.origin,
  vkey: log.vkey,
  note: log.checkpoint() + key.line(headOf(log), seconds),
});
