// The built command, through Yubico's module and before the simulated device.

import { createPublicKey, verify } from 'node:crypto';
import { cpSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { tempWitness } from '../support/command.js';
import { leaves } from '../support/engine.js';
import { tempDir } from '../support/temp.js';
import { yubihsmToken } from './yubihsm/token.js';

const ORIGIN = 'log.example/a';
const tree = (size) => memoryLog(ORIGIN, ORIGIN).append(...leaves(size));

async function witness(config) {
  const token = await yubihsmToken();
  const w = await tempWitness({ logs: [tree(0)], args: ['--pkcs11', token.uri()], config });
  return { ...w, token };
}

async function cosign(server, size, oldSize) {
  const { status, body } = await server.add(tree(size).request(BigInt(oldSize)));
  expect(status, body).toBe(200);
  return body;
}

/** From a start to a clean stop. */
async function serveOnce(w, size, oldSize) {
  const server = await w.serve();
  await cosign(server, size, oldSize);
  expect((await server.stop()).code).toBe(0);
}

/** Whether one of the lines is a cosignature on the log's checkpoint by the key in the device. */
function signedByDevice({ device }, log, lines) {
  const key = createPublicKey(device.flash.objects.find(({ privateKey }) => privateKey).privateKey);
  const [text] = log.checkpoint().split('\n\n');
  return lines
    .trimEnd()
    .split('\n')
    .map((line) => Buffer.from(line.split(' ')[2], 'base64'))
    .some((signed) => {
      const message = `cosignature/v1\ntime ${signed.readBigUInt64BE(4)}\n${text}\n`;
      return verify(null, Buffer.from(message), key, signed.subarray(12));
    });
}

test('init puts the key and the anchor on the device, and serve cosigns with that key', async () => {
  const w = await witness();
  expect(w.token.stored()).toHaveLength(1);
  expect(existsSync(join(w.dir, 'anchor.db'))).toBe(false);
  const server = await w.serve();
  expect(signedByDevice(w.token, tree(5), await cosign(server, 5, 0))).toBe(true);
  expect((await server.stop()).code).toBe(0);
  expect(w.token.device.openSessions).toBe(0);
});

test('each commit replaces the anchor with two writes, even after the session has expired', async () => {
  const w = await witness({ anchor: { everySeconds: 0 } });
  const server = await w.serve();
  await cosign(server, 1, 0);
  for (const [size, idleMs] of [
    [2, 0],
    [3, 30_000],
  ]) {
    const before = w.token.stored();
    w.token.device.idle(idleMs);
    const { commands, writes } = await w.token.cost(() => cosign(server, size, size - 1));
    expect([writes, commands.createSession]).toEqual([2, idleMs ? 1 : undefined]);
    expect(w.token.stored()).toHaveLength(before.length);
    expect(w.token.stored()).not.toEqual(before);
  }
});

test('by default, commits share one replacement of the anchor', async () => {
  const w = await witness();
  const server = await w.serve();
  await cosign(server, 1, 0);
  const serving = await w.token.cost(async () => {
    for (const size of [2, 3, 4]) await cosign(server, size, size - 1);
  });
  expect([serving.writes, (await w.token.cost(() => server.stop())).writes]).toEqual([0, 2]);
});

test('a restore of the whole folder is noticed, and no fork is signed', async () => {
  const w = await witness();
  const copy = tempDir();
  await serveOnce(w, 5, 0);
  cpSync(w.dir, copy, { recursive: true });
  await serveOnce(w, 9, 5);
  rmSync(w.dir, { recursive: true });
  cpSync(copy, w.dir, { recursive: true });
  await expect(w.serve()).rejects.toThrow(/older than its anchor/);
});

test.each(['SIGTERM', 'SIGKILL'])('restarts by %s without a commit write nothing', async (signal) => {
  const w = await witness();
  await serveOnce(w, 5, 0);
  const { writes } = await w.token.cost(async () => {
    for (let i = 0; i < 4; i++) {
      await (await w.serve()).stop(signal);
      await expect.poll(() => w.token.device.openSessions, { timeout: 10_000 }).toBe(0);
    }
  });
  expect(writes).toBe(0);
  await serveOnce(w, 6, 5);
});

test('a wrong password is tried once', async () => {
  const w = await witness();
  writeFileSync(w.token.pinFile, '0002another-password');
  const { commands } = await w.token.cost(async () => {
    expect(await w.run(['serve'])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('rejected the PIN'),
    });
  });
  expect(commands.createSession).toBe(1);
});
