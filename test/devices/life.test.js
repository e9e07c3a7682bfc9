// Takes one witness on each real module through its life, with the built command. Each stage goes on from the last.

import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { Policy, verifyCheckpoint, verifySubtreeSignature } from '../../src/verify.ts';
import { isRunning } from '../signers/pkcs11/helpers.js';
import { post, tempWitness } from '../support/command.js';
import { tempDir } from '../support/temp.js';
import { MODULES } from './modules.js';

const ORIGIN = 'log.example/a';
const INIT_FLAGS = { ed25519: '--pkcs11', 'ml-dsa-44': '--pkcs11-ml-dsa' };
const lines = (text) => text.trimEnd().split('\n');

/** Runs a command that must succeed, and returns its output. */
async function succeed(w, ...args) {
  const { code, stdout, stderr } = await w.run(args);
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

/** Runs `action` between a start and a clean stop. */
async function serving(w, action) {
  const server = await w.serve();
  await action(server);
  expect((await server.stop()).code, server.output.stderr).toBe(0);
}

/** Adds a leaf to the log, and returns the request for it. `w.before` is the log without that leaf. */
function grow(w) {
  w.before = w.log.fork();
  return w.log.append(`leaf ${w.log.size}`).request(w.before.size);
}

/** The reply must have one good cosignature by each of `w.vkeys`, and no other. It becomes `w.cosigned`. */
function expectCosigned(w, { status, body }) {
  expect(status, body).toBe(200);
  expect(lines(body)).toHaveLength(w.vkeys.length);
  w.cosigned = w.log.checkpoint() + body;
  for (const vkey of w.vkeys)
    verifyCheckpoint(w.cosigned, Policy.parse(`log ${w.log.vkey}\nwitness w ${vkey}\nquorum w\n`));
}

const cosign = async (w, server) => expectCosigned(w, await server.add(grow(w)));

/** A witness that had forgotten the last leaf would sign the first of these requests. */
async function expectNoFork(w, server) {
  const fork = w.before.fork().append('another leaf', 'and one more');
  expect((await server.add(fork.request(w.before.size))).status).toBe(409);
  expect((await server.add(fork.request(w.log.size))).status).toBe(422);
}

/** The witness starts, remembers its last tree, and signs the next. */
const expectService = (w) =>
  serving(w, async (server) => {
    await expectNoFork(w, server);
    await cosign(w, server);
  });

async function init(module) {
  const token = await module.token();
  const log = memoryLog(ORIGIN).append('a', 'b', 'c', 'd');
  const args = module.algorithms.flatMap((name) => ['--algorithm', name, INIT_FLAGS[name], token.uri(name)]);
  const w = await tempWitness({ logs: [log], args });
  const keys = w.settings().keys.map(({ backend, algorithm }) => [backend, algorithm]);
  expect(keys).toEqual(module.algorithms.map((name) => ['pkcs11', name]));
  expect(readdirSync(w.dir).filter((name) => /\.pem$|anchor/.test(name))).toEqual([]);
  expect(lines(await succeed(w, 'vkey'))).toEqual(w.vkeys);
  return { ...w, module, token, log };
}

const cosigning = (w) =>
  serving(w, async (server) => {
    expectCosigned(w, await server.add(w.log.request()));
    await cosign(w, server);
    await expectNoFork(w, server);

    const subtree = { start: 2n, end: 4n, hash: w.log.hash(2n, 4n) };
    const reply = await post(`${server.url}/sign-subtree`, w.log.subtreeRequest(2n, 4n, w.cosigned));
    const vkey = w.vkeys[w.module.algorithms.indexOf('ml-dsa-44')];
    expect(reply.status, reply.body).toBe(vkey ? 200 : 404);
    if (vkey) verifySubtreeSignature(reply.body, { vkey, origin: ORIGIN, subtree });
  });

/** It runs beside `serve`, so that two processes have the token open. */
const doctor = (w) =>
  serving(w, async (server) => {
    const findings = JSON.parse(await succeed(w, 'doctor', '--json'));
    const found = (name) => findings.filter(({ check }) => check === name);
    expect(found('module')[0].detail).toContain(w.token.module);
    expect(found('key').map(({ status }) => status)).toEqual(w.vkeys.map(() => 'ok'));
    expect(found('signature')).toHaveLength(w.vkeys.length);
    expect(found('anchor')).toMatchObject([{ status: 'ok' }]);
    await cosign(w, server);
  });

/** The state is lost, and comes back from an old backup and the ledger. */
async function restore(w) {
  const backup = join(tempDir(), 'backup.db');
  await succeed(w, 'state', 'backup', backup);
  await expectService(w);
  for (const suffix of ['', '-wal', '-shm'])
    rmSync(join(w.dir, `state.db${suffix}`), { force: suffix !== '' });
  await succeed(w, 'state', 'restore', backup);
  await expectService(w);
}

/** The whole folder goes back, so only the anchor on the token can notice. */
async function anchor(w) {
  const snapshot = tempDir();
  cpSync(w.dir, snapshot, { recursive: true });
  await serving(w, (server) => cosign(w, server));
  rmSync(w.dir, { recursive: true });
  cpSync(snapshot, w.dir, { recursive: true });
  await expect(w.serve()).rejects.toThrow(/older than its anchor/);
  expect((await w.run(['doctor'])).code).toBe(3);

  writeFileSync(join(w.dir, 'latest.checkpoint'), w.cosigned);
  await succeed(w, 'state', 'recover', '--accept', 'latest.checkpoint');
  await expectService(w);
}

/** Replaces every key with a new one on the token, and runs `between` while the old and the new both sign. */
async function rotateKeys(w, between) {
  const old = w.vkeys;
  for (const algorithm of w.module.algorithms) await succeed(w, 'keys', 'add', '--algorithm', algorithm);
  await between();
  for (const vkey of old) await succeed(w, 'keys', 'retire', vkey);
  const { keys, retiredKeys } = w.settings();
  expect(keys.map(({ backend }) => backend)).toEqual(old.map(() => 'pkcs11'));
  expect(retiredKeys).toEqual(old);
}

async function rotation(w) {
  const old = w.vkeys;
  async function expectKeys(count) {
    w.vkeys = lines(await succeed(w, 'vkey'));
    expect(new Set(w.vkeys).size).toBe(count);
    await expectService(w);
  }
  await rotateKeys(w, () => expectKeys(2 * old.length));
  await expectKeys(old.length);
  expect(w.vkeys.filter((vkey) => old.includes(vkey))).toEqual([]);
}

/** It dies just after a reply: first with the anchor behind the state, then with the anchor just replaced. */
async function sigkill(w) {
  for (const everySeconds of [300, 0]) {
    w.configure({ anchor: { ...w.settings().anchor, everySeconds } });
    const server = await w.serve();
    const { pid } = server.child;
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g);
    await cosign(w, server);
    await cosign(w, server);
    expect((await server.stop('SIGKILL')).signal).toBe('SIGKILL');
    await expect.poll(() => children.filter(isRunning)).toEqual([]);
    await expectService(w);
  }
}

async function wrongPin(w) {
  const pin = readFileSync(w.token.pinFile, 'utf8').trim();
  writeFileSync(w.token.pinFile, `${pin}-wrong\n`);
  const { code, stdout, stderr } = await w.run(['serve']);
  expect([code, stderr]).toEqual([2, expect.stringContaining('rejected the PIN')]);
  expect(stdout + stderr).not.toContain(pin);
  writeFileSync(w.token.pinFile, `${pin}\n`);
  await expectService(w);
}

/** The request that was refused in the outage is signed after it, by the same process. */
const outage = (w) =>
  serving(w, async (server) => {
    await cosign(w, server);
    const request = grow(w);
    const end = w.token.outage();
    let reply = await server.add(request).finally(end);
    expect(reply.status, reply.body).toBe(503);
    await expect
      .poll(async () => (reply = await server.add(request)).status, { interval: 250 })
      .not.toBe(503);
    expectCosigned(w, reply);
    await expectNoFork(w, server);
  });

// The anchor is tried twice, because it must also guard the new keys.
const STAGES = [cosigning, doctor, anchor, restore, rotation, anchor, sigkill, wrongPin, outage, doctor];

test.each(Object.entries(MODULES))("a witness's life on %s", { timeout: 600_000 }, async (_, module) => {
  const w = await init(module);
  for (const stage of STAGES) {
    await stage(w).catch((error) => {
      error.message = `in the stage "${stage.name}": ${error.message}`;
      throw error;
    });
  }
});
