// A PostgreSQL server of the tests' own, in a temporary folder and on a free loopback port.

import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import pg from 'pg';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { postgresProgram } from '../../scripts/system-packages.js';

/** Every form of it holds `SECRET`, whatever has been encoded. */
export const SECRET = 'Zq7secret';
export const PASSWORD = `${SECRET} é@/:#?&%+`;

const NOBODY = 65534;
const isRoot = process.getuid() === 0;

/** PostgreSQL refuses to run as root. It also stops if the test's process is killed. */
const unprivileged = (name, ...args) => [
  ...(isRoot ? [`--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups'] : []),
  ...['--pdeathsig=QUIT', postgresProgram(name), ...args],
];

class Cluster {
  #dir;
  #server;
  #databases = 0;

  async create(settings, primary) {
    this.#dir = mkdtempSync(join(tmpdir(), 'cosigner-pg-'));
    if (isRoot) chownSync(this.#dir, NOBODY, NOBODY);
    const run = (...args) => promisify(execFile)('setpriv', unprivileged(...args), { cwd: this.#dir });
    if (primary) {
      await run('pg_basebackup', '-d', primary.url('postgres', 'postgres'), '-D', 'data', '-RN', '-cfast');
    } else {
      const pwfile = `--pwfile=${this.file('password', PASSWORD)}`;
      await run('initdb', '-Ddata', '-Upostgres', '-Ascram-sha-256', '-EUTF8', '--no-locale', '-N', pwfile);
    }
    const probe = createServer().listen(0, '127.0.0.1');
    await once(probe, 'listening');
    this.port = probe.address().port;
    await once(probe.close(), 'close');
    await this.start(settings);
    if (!primary) await this.sql(`CREATE ROLE cosigner LOGIN PASSWORD '${PASSWORD}'`);
    return this;
  }

  /** Writes a file that only the server can read, and gives its path. */
  file(name, content) {
    const path = join(this.#dir, name);
    writeFileSync(path, content, { mode: 0o600 });
    if (isRoot) chownSync(path, NOBODY, NOBODY);
    return path;
  }

  async start(settings = this.settings) {
    this.settings = settings;
    const fixed = { listen_addresses: '127.0.0.1', port: this.port, unix_socket_directories: '' };
    const options = Object.entries({ shared_buffers: '16MB', ...settings, ...fixed });
    const args = unprivileged('postgres', '-Ddata', ...options.map(([key, value]) => `--${key}=${value}`));
    const child = spawn('setpriv', args, { cwd: this.#dir, stdio: ['ignore', 'ignore', 'pipe'] });
    let log = '';
    child.stderr.on('data', (text) => (log += text));
    this.#server = { child, ended: once(child, 'close') };
    while (!(await this.sql('SELECT').catch(() => false))) {
      if (child.exitCode !== null) throw new Error(`PostgreSQL did not start: ${log}`);
      await sleep(50);
    }
  }

  /** Ends every server process at once. What they have not written out is lost, and the next start recovers. */
  async crash() {
    this.#server?.child.kill('SIGQUIT');
    await this.#server?.ended;
  }

  async remove() {
    await this.crash();
    rmSync(this.#dir, { recursive: true, force: true });
  }

  url(database, user = 'cosigner') {
    return `postgres://${user}:${encodeURIComponent(PASSWORD)}@127.0.0.1:${this.port}/${database}`;
  }

  sql(text) {
    return sql(this.url('postgres', 'postgres'), text);
  }

  /** The URL of a new database, which belongs to an ordinary role. */
  async database(options = '') {
    const name = `witness${++this.#databases}`;
    await this.sql(`CREATE DATABASE ${name} OWNER cosigner ${options}`);
    return this.url(name);
  }
}

async function connect(url) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  return client;
}

export async function sql(url, text) {
  const client = await connect(url);
  return (await client.query(text).finally(() => client.end())).rows;
}

/** A connection that lasts until the test ends. */
export async function session(url) {
  const client = await connect(url);
  onTestFinished(() => client.end());
  return client;
}

/** One cluster for all the tests of a file. */
export function fileCluster() {
  const cluster = new Cluster();
  beforeAll(() => cluster.create({}));
  afterAll(() => cluster.remove());
  return cluster;
}

/** A cluster for one test. With `primary`, it is that one's standby. */
export function testCluster(settings = {}, primary = undefined) {
  const cluster = new Cluster();
  onTestFinished(() => cluster.remove());
  return cluster.create(settings, primary);
}
