// Writes that fail, or seem to. No signature may get out, and service must resume.

import { execFileSync } from 'node:child_process';
import { chmodSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { pino } from 'pino';
import { expect, test } from 'vitest';
import { originHash } from '../../src/formats/checkpoint.ts';
import { logOutcome } from '../../src/server/request-log.ts';
import { inSqlite } from '../../src/store/sqlite.ts';
import { memoryLog } from '../../src/testing.ts';
import { expectRefusal, verifyAll } from '../cli/helpers.js';
import { publicUrl } from '../server/helpers.js';
import { cosigner, post, serve, tempWitness } from '../support/command.js';
import { testEngine } from '../support/engine.js';
import { faultyStore } from '../support/faults.js';
import { tempDir } from '../support/temp.js';

/** 64 bytes or more in base64 or hex, or a Buffer as JSON or `inspect` shows it. */
const SIGNATURE = /[\w+/-]{86}|(?:\d+, ?){63}|<Buffer/;

/** Root ignores a file's mode, unless it gives up that right. */
const BOUND_BY_MODES =
  process.getuid() === 0 ? ['setpriv', '--bounding-set=-dac_override', '--inh-caps=-dac_override'] : [];

const limitFileSize = ({ child }, bytes) =>
  execFileSync('prlimit', [`--pid=${child.pid}`, `--fsize=${bytes}:`]);

function expectUnsigned(reply) {
  expect(reply.status, reply.body).toBe(503);
  expect(reply.body + inspect([...reply.headers])).not.toMatch(SIGNATURE);
}

/** Stops the server. Only the line that lists our public keys may hold anything as long as a signature. */
async function expectCleanLog(server, reason) {
  const { code, stdout, stderr } = await server.stop();
  expect(code, stderr).toBe(0);
  expect(stderr).toMatch(reason);
  expect(stdout + stderr.replace(/"vkeys":\[.*?\]/, '')).not.toMatch(SIGNATURE);
}

/** A witness with both algorithms that has cosigned size 1. The log is at size 2. */
async function usedWitness(config) {
  const log = memoryLog('log.example/a').append('a');
  const witness = await tempWitness({ logs: [log], config: { logLevel: 'debug', ...config } });
  const first = await witness.run(['cosign'], { input: log.request() });
  expect(first.stdout).toMatch(SIGNATURE);
  return { witness, log: log.append('b') };
}

test('a full disk signs nothing, wherever it cuts a commit, and the same process resumes', async () => {
  const { witness, log } = await usedWitness();
  const server = await witness.serve();
  for (const room of [0, 10, 24, 4120, 5000]) {
    limitFileSize(server, statSync(join(witness.dir, 'state.db-wal')).size + room);
    const request = log.request(log.size - 1n);
    expectUnsigned(await server.add(request));
    expectUnsigned(await server.add(request));
    limitFileSize(server, 'unlimited');
    verifyAll(log.checkpoint() + (await server.add(request)).body, witness.vkeys);
    log.append('more');
  }
  await expectCleanLog(server, /the store is unavailable: disk/);
  expect(await (await witness.serve()).add(log.request())).toMatchObject({ status: 409, body: '6\n' });
});

test('a stop on a full disk leaves a state that starts, and honours what was signed', async () => {
  const { witness, log } = await usedWitness();
  const server = await witness.serve();
  expect((await server.add(log.request(1n))).status).toBe(200);
  // A process anchors its first commit at once, so it takes a second to leave one for the stop.
  expect((await server.add(log.append('c').request(2n))).status).toBe(200);
  limitFileSize(server, 0);
  expectUnsigned(await server.add(log.append('d').request(3n)));
  await expectCleanLog(server, /trouble writing the anchor/);
  const next = await witness.serve();
  expect(await next.add(log.request(1n))).toMatchObject({ status: 409, body: '3\n' });
  expect((await next.add(log.request(3n))).status).toBe(200);
});

test('a read-only state signs nothing, and signs again once it can be written', async () => {
  const { witness, log } = await usedWitness();
  const options = { cwd: witness.dir, through: BOUND_BY_MODES, input: log.request(1n) };
  chmodSync(join(witness.dir, 'state.db'), 0o400);
  for (const command of ['serve', 'cosign'])
    expectRefusal(await cosigner([command], options), 3, /read-only/);
  chmodSync(join(witness.dir, 'state.db'), 0o600);
  verifyAll(log.checkpoint() + (await (await serve(options)).add(log.request(1n))).body, witness.vkeys);
});

test('a read-only anchor holds back a signature that is already stored, until it can be written', async () => {
  const { witness, log } = await usedWitness({ anchor: { everySeconds: 0 } });
  const server = await serve({ cwd: witness.dir, through: BOUND_BY_MODES });
  chmodSync(join(witness.dir, 'anchor.db'), 0o400);
  expectUnsigned(await server.add(log.request(1n)));
  expectUnsigned(await server.add(log.request(2n)));
  expectUnsigned(await latest(server.url, log));
  chmodSync(join(witness.dir, 'anchor.db'), 0o600);
  expect(await server.add(log.request(1n))).toMatchObject({ status: 409, body: '2\n' });
  verifyAll(log.checkpoint() + (await server.add(log.request(2n))).body, witness.vkeys);
  await expectCleanLog(server, /the anchor is unavailable.*readonly/);
});

test('a commit that succeeds but reports an error, quoting its row, signs nothing and is honoured', async () => {
  const log = memoryLog('log.example/a').append('a');
  const fork = log.fork().append('x');
  const store = faultyStore(inSqlite(join(tempDir(), 'state.db'), true));
  const said = [];
  const logger = pino({ level: 'debug' }, { write: (line) => said.push(line) });
  const onOutcome = (outcome) => {
    logOutcome(logger, outcome);
    said.push(inspect(outcome.error, { depth: null }).replace(/^ +at .*/gm, ''));
  };
  const url = await publicUrl(await testEngine({ logs: [log], store }), { onOutcome });
  const add = (body) => post(`${url}/add-checkpoint`, body);

  store.faults.write = async (real, { heads }) => {
    await real();
    const [row] = heads.values();
    throw Object.assign(new Error(`lost the connection after writing ${row.note}`), { row });
  };
  expectUnsigned(await add(log.append('b').request()));
  expect(said.join()).toMatch(/lost the connection/);
  expect(said.join()).not.toMatch(SIGNATURE);

  delete store.faults.write;
  expect(await add(fork.request())).toMatchObject({ status: 409, body: '2\n' });
  expect((await add(fork.request(2n))).status).toBe(422);
  expect(await add(log.request(2n))).toMatchObject({ status: 200, body: expect.stringMatching(SIGNATURE) });
});

async function latest(url, { origin }) {
  const response = await fetch(`${url}/${originHash(origin)}/checkpoint`);
  return { status: response.status, headers: response.headers, body: await response.text() };
}
