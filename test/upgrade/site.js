// A site is a cosigner's folder, which an earlier release sets up and any build can then use.

import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'vitest';
import { sql } from '../postgres/cluster.js';
import { serve, start } from '../support/command.js';
import { listOf } from '../../harness/lists.js';
import { sha256 } from '../support/logs.js';
import { tempToken } from '../support/softhsm.js';
import { tempDir } from '../support/temp.js';
import { runCommand } from './in-process.js';
import { releaseOf, ROOT } from './release.js';
import { Database } from '../support/sqlite.js';

const load = (root, name) => import(pathToFileURL(join(root, `dist/src/${name}.js`)).href);

async function build(root) {
  // The shell puts this build's command in the place of the one that `start` names.
  const main = join(root, 'dist/src/cli/main.js');
  const through = ['sh', '-c', 'node=$1; shift 2; exec "$node" "$0" "$@"', main];
  return { root, through, library: await load(root, 'index') };
}

/** These are the earlier releases, by their state format. */
export const OLD = { 1: await build(releaseOf(1)), 2: await build(releaseOf(2)) };
export const FORMATS = [1, 2];
export const NEW = await build(ROOT);
export const { memoryLog, memorySigner } = await load(releaseOf(1), 'testing');

export const NAME = 'witness.example/w1';
export const [LOG, OTHER, LEARNT, OWN] = ['log', 'other', 'learnt', 'own'].map((name) => `${name}.example`);

const leaves = (word, from, to) => Array.from({ length: to - from }, (_, i) => `${word} ${from + i}`);

/** The honest log has this tree at this size. */
export const tree = (size, origin = LOG) => memoryLog(origin, origin).append(...leaves('leaf', 0, size));
/** This request takes the honest log from one size to another. */
export const grow = (from, to, origin) => tree(to, origin).request(BigInt(from));
/** This tree parts from the honest log after leaf `from`. */
export const branch = (from, to, origin) => tree(from, origin).append(...leaves('fork', from, to));
/** A witness signs this request only if its latest tree has size `from`. */
export const fork = (from, origin) => branch(from, from + 2, origin).request(BigInt(from));

export const entry = (origin) => ({ origin, keys: [tree(0, origin).vkey] });

/** The result is "signed", or the code of the refusal. */
export function outcome(promise) {
  return promise.then(
    () => 'signed',
    (error) => (error.name === 'CosignerError' ? error.code : Promise.reject(error)),
  );
}

/** A cosigner that signs nothing at all refuses with one of these codes. */
export const STOPPED = ['held', 'config', 'unavailable'];

export function expectExit(result, code, message = /^/) {
  expect(result.code, `${result.stdout}${result.stderr}`).toBe(code);
  expect(result.stderr).toMatch(message);
  if (code !== 0) expect(result.stdout).not.toContain('— ');
  return result;
}

const isUrl = (state) => state.startsWith('postgres:');
const JOURNALS = ['', '-wal', '-shm'];

let schemas = 0;

/** This copies every table of a database, and gives a function that puts the copies back. */
async function copyTables(url) {
  const copy = async (from, to) => {
    const tables = await sql(url, `SELECT tablename FROM pg_tables WHERE schemaname = '${from}'`);
    const each = tables.map(
      ({ tablename: name }) =>
        `CREATE TABLE ${to}.${name} (LIKE ${from}.${name} INCLUDING ALL); INSERT INTO ${to}.${name} TABLE ${from}.${name};`,
    );
    await sql(url, `DROP SCHEMA IF EXISTS ${to} CASCADE; CREATE SCHEMA ${to}; ${each.join('')}`);
  };
  const schema = `copy${++schemas}`;
  await copy('public', schema);
  return () => copy(schema, 'public');
}

function copyFolder(dir) {
  const copy = tempDir();
  cpSync(dir, copy, { recursive: true });
  return () => {
    rmSync(dir, { recursive: true });
    cpSync(copy, dir, { recursive: true });
  };
}

export class Site {
  /** The root holds the config's folder, and has room for other volumes beside it. `old` is the release that sets it up. */
  constructor({ root = tempDir(), file = 'config.json', token, old } = {}) {
    Object.assign(this, { root, token, old, alarms: [], dir: join(root, 'witness') });
    this.file = this.path(file);
    mkdirSync(this.dir, { recursive: true });
  }

  path(name) {
    return resolve(this.dir, name);
  }

  get settings() {
    return JSON.parse(readFileSync(this.file, 'utf8'));
  }

  configure(changes) {
    writeFileSync(this.file, JSON.stringify({ ...(existsSync(this.file) && this.settings), ...changes }));
    return this;
  }

  /** This gives a second config in the same folder. */
  variant(file, changes) {
    return new Site({ ...this, file }).configure({ ...this.settings, ...changes });
  }

  /** This gives another machine with the same config and key file, which the release has joined to the state. */
  async joined() {
    const other = new Site({ old: this.old }).configure(this.settings);
    cpSync(this.path('key.pem'), other.path('key.pem'));
    await other.ok(this.old, ['init', '--join']);
    return other;
  }

  #options({ through }, env) {
    return { cwd: this.dir, through, env: { COSIGNER_CONFIG: this.file, ...env } };
  }

  run(build, args, input) {
    return runCommand(build.root, args, { cwd: this.dir, config: this.file, input });
  }

  /** The command must succeed, and this gives its output. */
  async ok(build, args, input) {
    return expectExit(await this.run(build, args, input), 0).stdout;
  }

  serve(build) {
    return serve(this.#options(build));
  }

  /** This starts a command that interrupt.js disturbs as `how` says. */
  interrupt(build, how, args, input) {
    const env = {
      NODE_OPTIONS: `--import=${new URL('interrupt.js', import.meta.url).href}`,
      INTERRUPT: how,
      INTERRUPT_BUILD: build.root,
      INTERRUPT_POSTGRES: [this.settings.state, ...args].some(isUrl) ? 'yes' : '',
    };
    return start(args, { ...this.#options(build, env), input });
  }

  /** This opens the config with a build's library, for the length of one action. `alarms` gains what it reports. */
  async open(build, action) {
    const cosigner = await build.library.openCosigner(this.file, {
      onAlarm: (alarm) => this.alarms.push(alarm),
    });
    try {
      return await action(cosigner);
    } finally {
      await cosigner.close();
    }
  }

  /** The request must be signed, and this gives the cosigned checkpoint. */
  async sign(build, request) {
    return (await this.open(build, (cosigner) => cosigner.cosign(request))).note;
  }

  offer(build, request) {
    return outcome(this.sign(build, request));
  }

  /** The present build must refuse a fork of size 5, and go on from this size to the next. */
  expectAt(size, origin = LOG) {
    return this.open(NEW, async (cosigner) => {
      const refusal = { code: 'conflict', size: BigInt(size) };
      await expect(cosigner.cosign(fork(5, origin))).rejects.toMatchObject(refusal);
      expect((await cosigner.cosign(grow(size, size + 1, origin))).size).toBe(BigInt(size + 1));
    });
  }

  /** This gives each log's status, by origin. */
  async statuses(build) {
    const logs = JSON.parse(await this.ok(build, ['logs', '--json']));
    return Object.fromEntries(logs.map(({ origin, status }) => [origin, status]));
  }

  /** This gives the trees with their notes, the learnt logs and the evidence, as a build's store reads them. */
  async contents({ library }) {
    const { state } = this.settings;
    const store = isUrl(state) ? await library.postgresStore(state) : library.sqliteStore(this.path(state));
    const sorted = (rows) =>
      rows.sort((a, b) => `${a.origin} ${a.kind}`.localeCompare(`${b.origin} ${b.kind}`));
    try {
      const heads = {};
      for (const { origin } of await store.heads()) {
        const { size, root, time, note } = (await store.read(sha256(origin).toString('hex'))).head;
        heads[origin] = { size, root: Buffer.from(root).toString('hex'), time, note };
      }
      return { heads, logs: sorted(await store.logs()), evidence: sorted(await store.evidence()) };
    } finally {
      await store.close();
    }
  }

  async format(state = this.settings.state) {
    if (isUrl(state)) return (await sql(state, 'SELECT format FROM cosigner_header'))[0].format;
    const db = new Database(this.path(state));
    try {
      return db.prepare('PRAGMA user_version').get().user_version;
    } finally {
      db.close();
    }
  }

  /** This lists the databases that bear the cosigner's name, with paths from the config's folder. */
  ledgers() {
    return readdirSync(this.root, { recursive: true })
      .filter((path) => /example[^/]*\.db$/.test(path))
      .map((path) => relative(this.dir, join(this.root, path)));
  }

  ledgerFolders() {
    return this.ledgers().map(dirname);
  }

  /** This gives the URL or the path of the ledger that is in use. */
  get ledger() {
    return this.settings.ledger ?? this.ledgers()[0];
  }

  /** This gives the format of the state's tables, and of the ledger's if there is one. */
  formats() {
    return Promise.all([this.settings.state, this.ledger].filter(Boolean).map((place) => this.format(place)));
  }

  removeState(state = this.settings.state) {
    for (const suffix of JOURNALS) rmSync(this.path(state + suffix), { force: true });
  }

  /** This takes a raw copy of the state alone, and gives a function that puts it back. */
  async copyState(state = this.settings.state) {
    if (isUrl(state)) return copyTables(state);
    const names = JOURNALS.map((suffix) => state + suffix).filter((name) => existsSync(this.path(name)));
    const files = names.map((name) => [name, readFileSync(this.path(name))]);
    return () => {
      this.removeState(state);
      for (const [name, bytes] of files) writeFileSync(this.path(name), bytes, { mode: 0o600 });
    };
  }

  /** This takes raw copies of the state and of any ledger, and leaves the anchor alone. */
  async copyBoth() {
    const steps = [await this.copyState(), this.ledger && (await this.copyState(this.ledger))];
    return () => Promise.all(steps.map((step) => step?.()));
  }

  /** This gives a function that takes the folders, the token and the databases back to this moment. */
  async copyEverything(...states) {
    const steps = [this.root, this.token?.dir].filter(Boolean).map(copyFolder);
    const { state = '', ledger = '' } = existsSync(this.file) ? this.settings : {};
    for (const url of [state, ledger, ...states].filter(isUrl)) steps.push(await copyTables(url));
    return async () => {
      for (const step of steps) await step();
    };
  }
}

const SETUPS = {
  file: { title: 'SQLite with a file anchor' },
  token: { title: 'SQLite with a token anchor', onToken: true },
  none: { title: 'SQLite with no anchor', settings: { anchor: { backend: 'none' } } },
  postgres: { title: 'PostgreSQL with a file anchor', inDatabase: true },
  postgresToken: { title: 'PostgreSQL with a token anchor', inDatabase: true, onToken: true },
};

/**
 * This gives the set-up for a name such as "token 2", which ends with the format. Those on PostgreSQL need a cluster.
 * `ledger` says whether it has one after the upgrade, which on PostgreSQL is a second database.
 */
export function kindOf(name) {
  const [setup, number] = name.split(' ');
  const { title, inDatabase, ...rest } = SETUPS[setup];
  const format = Number(number);
  const ledger = inDatabase ? format === 2 : setup !== 'none';
  return { ...rest, title: `format ${format} on ${title}`, inDatabase, format, ledger };
}

/** This gives rows for `test.each`, whose titles take the place of %s. */
export const kinds = (...names) => names.map(kindOf).map((kind) => [kind.title, kind]);

/** This is what `site.formats()` gives once a set-up has been upgraded. */
export const upgraded = ({ ledger }) => (ledger ? [3, 3] : [3]);

/** This writes a config, and runs the earlier release's `init`. */
export async function initialized({ format, onToken, inDatabase, ledger, settings, token }, cluster) {
  const site = new Site({ old: OLD[format], token: token ?? (onToken ? tempToken() : undefined) });
  const place = site.token
    ? { backend: 'pkcs11', uri: site.token.uri(settings?.name) }
    : { backend: 'file', path: 'key.pem' };
  site.configure({
    name: NAME,
    keys: [{ algorithm: 'ed25519', ...place }],
    state: inDatabase ? await cluster.database() : 'state.db',
    ledger: inDatabase && ledger ? await cluster.database() : undefined,
    listen: '127.0.0.1:0',
    logs: [entry(LOG), entry(OTHER), { origin: OWN, own: true }],
    ...settings,
  });
  await site.ok(site.old, ['init']);
  return site;
}

/**
 * The earlier release signs size 5 and then size 9, and stops cleanly. `backTo5()` and `backTo9()` put raw copies of
 * the state back, `bothTo5()` and `bothTo9()` those of the ledger too, and `note` is the cosigned checkpoint of size 9.
 */
export async function signedTo9(kind, cluster) {
  const site = await initialized(kind, cluster);
  await site.sign(site.old, grow(0, 5));
  const [backTo5, bothTo5] = [await site.copyState(), await site.copyBoth()];
  const note = await site.sign(site.old, grow(5, 9));
  return { site, note, backTo5, bothTo5, backTo9: await site.copyState(), bothTo9: await site.copyBoth() };
}

/**
 * The earlier release adds a learnt log and an own log, both at size 9, and evidence of both kinds against the other
 * log. The list is emptied afterwards, so that only the state knows the learnt log.
 */
export async function fill(site) {
  writeFileSync(site.path('list.txt'), listOf([tree(0, LEARNT)]));
  const server = await site.configure({ logLists: ['list.txt'] }).serve(site.old);
  await server.logged({ msg: 'list read' });
  const requests = [
    grow(0, 9, LEARNT),
    grow(0, 9, OTHER),
    branch(5, 9, OTHER).request(9n),
    branch(5, 12, OTHER).request(9n),
  ];
  const statuses = [];
  for (const request of requests) statuses.push((await server.add(request)).status);
  expect(statuses).toEqual([200, 200, 422, 422]);
  await server.stop();
  writeFileSync(site.path('list.txt'), listOf([]));
  await site.open(site.old, (cosigner) => cosigner.signCheckpoint(tree(9, OWN).unsignedRequest()));
  const contents = await site.contents(site.old);
  expect([contents.logs.length, contents.evidence.length]).toEqual([1, 2]);
  return contents;
}

/** The present build upgrades the state, and signs nothing. */
export async function upgrade(site) {
  await site.open(NEW, () => {});
  expect(await site.format()).toBe(3);
}

/** A failure within `action` is marked with the step at which it happened. */
export async function at(step, action) {
  try {
    return await action();
  } catch (error) {
    error.message = `${step}: ${error.message}`;
    throw error;
  }
}

/** This gives the words with which interrupt.js described its step, if it reached that step. */
export const interruption = ({ stderr }) => /^interrupted (.*)\n/m.exec(stderr)?.[1];
