// Loaded with --import, this interrupts a command at its Nth durable write, be that to a file, to SQLite, to
// PostgreSQL or to a token. INTERRUPT says how:
//
// "before N" and "after N" send SIGKILL on that side of the write.
// "pause N FILE" waits for FILE to exist. It waits before the write's transaction begins, and so holds no lock.

import childProcess from 'node:child_process';
import fs from 'node:fs';
import { createRequire, syncBuiltinESMExports } from 'node:module';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { releaseOf } from './release.js';

const require = createRequire(import.meta.url);
const [, mode, target, resume] = /^(\w+) (\d+) ?(.*)$/.exec(process.env.INTERRUPT);
// The process that talks to the token must run undisturbed.
delete process.env.NODE_OPTIONS;

let count = 0;

/** This is called where a writer has decided what to write, and has taken no lock yet. */
function approach(what) {
  if (mode !== 'pause' || ++count !== Number(target)) return;
  fs.writeSync(2, `interrupted before ${what}\n`);
  while (!fs.existsSync(resume)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
}

/** This is called just before a write becomes durable, and its result just after. */
function begin(what) {
  const isTarget = mode !== 'pause' && ++count === Number(target);
  const killIf = (side) => {
    if (!isTarget || mode !== side) return;
    fs.writeSync(2, `interrupted ${side} ${what}\n`);
    process.kill(process.pid, 'SIGKILL');
  };
  killIf('before');
  return () => killIf('after');
}

function durably(what, action) {
  const end = begin(what);
  const result = action();
  end();
  return result;
}

function wrap(object, name, wrapper) {
  const real = object[name];
  object[name] = function (...args) {
    return wrapper.call(this, () => real.apply(this, args), ...args);
  };
}

const isMissing = (path) => typeof path === 'string' && !fs.existsSync(path);
const FILE_WRITES = {
  openSync: (path, flags) => /^[aw]/.test(flags) && isMissing(path),
  mkdirSync: isMissing,
  writeFileSync: () => true,
  copyFileSync: () => true,
  renameSync: () => true,
  linkSync: () => true,
  unlinkSync: fs.existsSync,
  rmSync: fs.existsSync,
};
for (const [name, writes] of Object.entries(FILE_WRITES)) {
  wrap(fs, name, (real, ...args) => {
    if (!writes(...args)) return real();
    const what = `${name} of ${basename(String(args[0]))}`;
    approach(what);
    return durably(what, real);
  });
}

/** These connections have a transaction open that has written something. */
const dirty = new WeakSet();

function onSqlite(db, source, readonly, real) {
  const what = `a commit to ${basename(db.name)}`;
  if (/^BEGIN (IMMEDIATE|EXCLUSIVE)/i.test(source)) approach(what);
  if (/^(BEGIN|ROLLBACK)\b(?! TO)/.test(source)) dirty.delete(db);
  else if (source === 'COMMIT') return dirty.delete(db) ? durably(what, real) : real();
  // These two pragmas change no content, except that the first gives an empty file its first page.
  else if (/^PRAGMA (journal_mode|wal_checkpoint)/.test(source) && fs.statSync(db.name).size > 0)
    return real();
  else if (!readonly && db.inTransaction) dirty.add(db);
  else if (!readonly) return (approach(what), durably(what, real));
  return real();
}

// The release of format 1 uses better-sqlite3.
const Database = createRequire(join(releaseOf(1), 'package.json'))('better-sqlite3');
const sample = new Database(':memory:');
for (const name of ['run', 'get', 'all']) {
  wrap(Object.getPrototypeOf(sample.prepare('SELECT 1')), name, function (real) {
    return onSqlite(this.database, this.source, this.readonly, real);
  });
}
sample.close();
wrap(Database.prototype, 'exec', function (real, source) {
  return onSqlite(this, source, false, real);
});

// The later driver's methods cannot be replaced, so this watches our wrapper, and tells a read by its text.
const wrapper = join(process.env.INTERRUPT_BUILD, 'dist/src/store/sqlite-database.js');
if (fs.existsSync(wrapper)) watch((await import(pathToFileURL(wrapper).href)).Database.prototype);

function watch(present) {
  const READS = /^(SELECT|BEGIN|PRAGMA (user_version$|application_id$|integrity_check|synchronous))/;
  const { rows } = present;
  for (const name of ['exec', 'run', 'rows']) {
    wrap(present, name, function (real, source) {
      this.name ??= rows.call(this, 'PRAGMA database_list')[0][2];
      if (/^(BEGIN|COMMIT|ROLLBACK)/.test(source)) this.inTransaction = source.startsWith('BEGIN');
      return onSqlite(this, source, READS.test(source), real);
    });
  }
}

// Loading the driver takes a while, so only a test that has a database asks for it.
if (process.env.INTERRUPT_POSTGRES) {
  wrap(require('pg').Client.prototype, 'query', function (real, text) {
    const what = 'a commit to PostgreSQL';
    if (/^\s*BEGIN\b/.test(text)) approach(what);
    if (/(^|;)\s*(INSERT|UPDATE|DELETE|CREATE|ALTER|DROP)\b/.test(text)) dirty.add(this);
    return text === 'COMMIT' && dirty.delete(this) ? ((end) => real().finally(end))(begin(what)) : real();
  });
}

wrap(childProcess, 'fork', (fork) => {
  const child = fork();
  wrap(child, 'send', (real, message) => {
    if (/"(?!read)[a-z]+Data"/.test(JSON.stringify(message))) {
      approach('a write to the token');
      child.prependOnceListener('message', begin('a write to the token'));
    }
    return real();
  });
  return child;
});

syncBuiltinESMExports();
