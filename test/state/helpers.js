// A witness as its operator meets it: a folder, the built command, and files that can be copied and put back.

import { cpSync, existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { createHash } from 'node:crypto';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { openCosigner } from '../../src/index.ts';
import { memoryLog } from '../../src/testing.ts';
import { cosigner, serve, tempWitness } from '../support/command.js';
import { tempDir } from '../support/temp.js';
import { Database } from '../support/sqlite.js';

export const NAME = 'witness.example/w1';
export const ORIGIN = 'log.example/a';
export const OTHER = 'log.example/b';
export const ADMIN = { adminListen: '127.0.0.1:0' };

function grown(log, size, word) {
  while (log.size < size) log.append(`${word} ${log.size}`);
  return log;
}

/** The honest log at this size. */
export const tree = (size, origin = ORIGIN) => grown(memoryLog(origin, origin), size, 'leaf');

/** A tree under the same key that parts from the honest log after leaf 5. */
export const fork = (size, origin = ORIGIN) => grown(tree(5, origin), size, 'fork');

export const LOGS = [ORIGIN, OTHER].map((origin) => ({ origin, keys: [tree(0, origin).vkey] }));

/** A folder with this config, in which nothing has been run. */
export function folder(config) {
  const dir = tempDir();
  writeFileSync(join(dir, 'config.json'), JSON.stringify({ listen: '127.0.0.1:0', ...config }));
  return operate(dir);
}

/** A witness for both logs, made by `init` with one Ed25519 key. */
export async function witness({ args = [], ...options } = {}) {
  const logs = [tree(0), tree(0, OTHER)];
  const { dir, vkeys } = await tempWitness({ logs, args: ['--algorithm', 'ed25519', ...args], ...options });
  return { ...operate(dir), vkeys };
}

/** A copy of the whole folder. */
export function twin(w) {
  const dir = tempDir();
  cpSync(w.dir, dir, { recursive: true });
  return operate(dir);
}

/** Another machine with the same config and key files, and nothing else. */
export function sibling(w, changes) {
  const other = folder({ ...w.settings(), ...changes });
  for (const { path } of w.settings().keys) if (path) cpSync(w.path(path), other.path(path));
  return other;
}

function operate(dir) {
  const path = (name) => resolve(dir, name);
  const settings = () => JSON.parse(readFileSync(path('config.json'), 'utf8'));
  const run = (args, options) => cosigner(args, { cwd: dir, ...options });

  /** Runs the action on the library's cosigner, and closes that cleanly. */
  async function using(action) {
    const opened = await openCosigner(path('config.json'));
    try {
      return await action(opened);
    } finally {
      await opened.close();
    }
  }

  return {
    dir,
    path,
    settings,
    run,
    using,
    /** Where the config has the `'state'` or the `'ledger'`. */
    place: (copy) => path(settings()[copy]),
    configure: (changes) => writeFileSync(path('config.json'), JSON.stringify({ ...settings(), ...changes })),
    serve: () => serve({ cwd: dir }),
    /** Runs a command that must succeed. */
    async must(args, options) {
      const result = await run(args, options);
      expect(result.code, result.stderr + result.stdout).toBe(0);
      return result;
    },
    /** Cosigns the log's tree, and gives the note. */
    sign: (log, oldSize) => using(async (opened) => (await opened.cosign(log.request(oldSize))).note),
    /** Writes a file, and gives its name. */
    write: (name, content) => (writeFileSync(path(name), content), name),
  };
}

const SUFFIXES = ['', '-wal', '-shm'];

export function removeDatabase(path) {
  for (const suffix of SUFFIXES) rmSync(path + suffix, { force: true });
}

export function renameDatabase(from, to) {
  for (const suffix of SUFFIXES) if (existsSync(from + suffix)) renameSync(from + suffix, to + suffix);
}

/** Takes a raw copy of idle SQLite files. Gives a function that puts them back in one of these ways. */
export function rawCopy(...paths) {
  const files = paths.flatMap((path) => SUFFIXES.map((suffix) => path + suffix));
  const saved = new Map(files.filter(existsSync).map((file) => [file, readFileSync(file)]));
  const moveIn = (file) => {
    writeFileSync(`${file}.new`, saved.get(file), { mode: 0o600 });
    renameSync(`${file}.new`, file);
  };
  const ways = {
    'rm and cp': () => {
      paths.forEach(removeDatabase);
      for (const [file, content] of saved) writeFileSync(file, content, { mode: 0o600 });
    },
    mv: () => files.forEach((file) => (saved.has(file) ? moveIn(file) : rmSync(file, { force: true }))),
    'mv that leaves the journal': () => paths.forEach(moveIn),
  };
  return (way = 'rm and cp') => ways[way]();
}

/** A raw copy of the state, the ledger and the file anchor, as a snapshot of the whole machine would take. */
export function rawCopyOfAll(w) {
  const { state, ledger = 'none' } = w.settings();
  return rawCopy(...[state, ledger, 'anchor.db'].filter((name) => name !== 'none').map(w.path));
}

export function withDatabase(path, action) {
  const db = new Database(path);
  try {
    return action(db);
  } finally {
    db.close();
  }
}

/** The size that one SQLite copy holds for a log. */
export const storedSize = (path, origin = ORIGIN) =>
  withDatabase(path, (db) => db.prepare('SELECT size FROM heads WHERE origin = ?').get(origin)?.size);

/** The header and the heads of one SQLite copy. */
export const contents = (path) =>
  withDatabase(path, (db) => ['header', 'heads'].map((table) => db.prepare(`SELECT * FROM ${table}`).all()));

export const proofFile = (log, oldSize) =>
  log
    .proof(0n, oldSize)
    .map((hash) => `${Buffer.from(hash).toString('base64')}\n`)
    .join('');

/** An add-checkpoint body whose checkpoint carries these further signature lines. */
export const showing = (log, oldSize, lines) => log.request(oldSize) + lines;

/** Our lines in a note that we have cosigned. */
export const ourLines = (log, note) => note.slice(log.checkpoint().length);

export async function get(url) {
  const response = await fetch(url);
  return { status: response.status, body: await response.text() };
}

/** What a monitor gets. */
export const latest = (server, origin = ORIGIN) =>
  get(`${server.url}/${createHash('sha256').update(origin).digest('hex')}/checkpoint`);

export const admin = (server, path) => get(server.listening.adminUrl + path);

/** The sum of the series whose name and labels start like this, or undefined if there is none. */
export async function metric(server, series) {
  const lines = (await admin(server, '/metrics')).body.split('\n').filter((line) => line.startsWith(series));
  return lines.length === 0
    ? undefined
    : lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}

/** Waits for a log line with these fields. */
export const expectLogged = (server, fields) =>
  expect.poll(() => server.entries, { timeout: 5000 }).toContainEqual(expect.objectContaining(fields));

/** Asks again after each 503, as a log does, for some seconds. */
export async function settled(server, body) {
  const deadline = performance.now() + 8000;
  for (;;) {
    const reply = await server.add(body);
    if (reply.status !== 503 || performance.now() > deadline) return reply;
    await sleep(50);
  }
}

/** Gives our signature lines. */
export async function expectSigned(server, log, oldSize) {
  const reply = await server.add(log.request(oldSize));
  expect(reply.status, reply.body).toBe(200);
  return reply.body;
}

export function expectUnavailable({ status, body }) {
  expect(status, body).toBe(503);
  expect(body).not.toContain('— ');
}

export function expectRefused({ code, stdout, stderr }, exitCode, cause = /./) {
  expect({ code, stdout }, stderr).toEqual({ code: exitCode, stdout: '' });
  expect(stderr).toMatch(cause);
}

/** The `cosign` command must find the state halted, or the log held, when it is offered the fork. */
export async function expectStopped(w, cause) {
  expectRefused(await w.run(['cosign'], { input: fork(7).request(5n) }), 3, cause);
}

/** A server that has signed `size` must refuse the fork from both sizes, and sign the honest log's growth. */
export async function expectServes(server, size = 9, origin = ORIGIN) {
  const old = BigInt(size);
  const stale = await settled(server, fork(7, origin).request(5n));
  expect([stale.status, stale.body]).toEqual([409, `${size}\n`]);
  expect((await server.add(fork(size + 3, origin).request(old))).status).toBe(422);
  await expectSigned(server, tree(size + 3, origin), old);
}

/** The same for a cosigner of the library. */
export async function expectRemembers(opened, size = 9, origin = ORIGIN) {
  const old = BigInt(size);
  const offer = (log, oldSize) => opened.cosign(log.request(oldSize));
  await expect(offer(fork(7, origin), 5n)).rejects.toMatchObject({ code: 'conflict', size: old });
  await expect(offer(fork(size + 3, origin), old)).rejects.toMatchObject({ code: 'inconsistent' });
  expect((await offer(tree(size + 3, origin), old)).size).toBe(old + 3n);
}

/** Each known log's size and status, as `logs` shows them. */
export async function listed(w) {
  const rows = JSON.parse((await w.must(['logs', '--json'])).stdout);
  return Object.fromEntries(rows.map(({ origin, size, status }) => [origin, `${size} ${status}`]));
}

/** `doctor`'s exit code, and its findings about the ledger as lines. */
export async function examineLedger(w) {
  const { code, stdout } = await w.run(['doctor', '--json']);
  const findings = JSON.parse(stdout).filter(({ check }) => check === 'ledger');
  return { code, said: findings.map(({ status, detail }) => `${status} ${detail}`).join('\n') };
}

/** A witness that has signed 5 and then 9, with a raw copy of each of its two copies from size 5. */
export async function usedWitness(options) {
  const w = await witness(options);
  await w.sign(tree(5));
  const putBack = { state: rawCopy(w.place('state')), ledger: rawCopy(w.place('ledger')) };
  return { w, putBack, nine: await w.sign(tree(9), 5n) };
}
