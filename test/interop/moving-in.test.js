// docs/moving-in.md, with the real witnesses.

import { existsSync } from 'node:fs';
import { delimiter, dirname } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { expectRefusal, verifyAll } from '../cli/helpers.js';
import { cosigner, post, serve } from '../support/command.js';
import { leaves } from '../support/engine.js';
import { signatureLine } from '../support/logs.js';
import { codeBlocks, readPage, runShell } from '../support/manual.js';
import { tempDir } from '../support/temp.js';
import { peer, sigsumLog } from './helpers.js';
import { startAgent, startLitewitness, startOmniwitness, startSigsumWitness } from '../../harness/peers.js';
import { tool } from '../../harness/tools.js';

/** Follows the page's section for `kind`, with `old` cosigning until the last moment. */
async function moveIn(kind, old, log, variables, { signal, attached = '' } = {}) {
  const cosignedByOld = async (oldSize) => {
    const { status, body } = await post(`${old.url}/add-checkpoint`, log.request(oldSize) + attached);
    expect(status, body).toBe(200);
    verifyAll(log.checkpoint() + body, [old.vkey]);
  };
  const section = readPage('docs/moving-in.md')
    .split(/^## /m)
    .find((text) => text.startsWith(`From ${kind}\n`));
  const [prepare, take] = codeBlocks(section).map(({ code }) => code);
  const dir = tempDir();
  const PATH = dirname(tool('sigsum-key')) + delimiter + process.env.PATH;
  const shell = (script) => runShell(script, { dir, env: { ...variables, OLD: old.state, PATH } });
  const run = (args, input) => cosigner(args, { cwd: dir, input });

  log.append(...leaves(4));
  await cosignedByOld(0n);
  expect((await shell(prepare)).stdout).toBe(`${old.vkey}\n`);
  const fork = log.fork().append('another');
  expectRefusal(await run(['serve']), 3, /state import/);
  expectRefusal(await run(['cosign'], fork.request()), 3, /state import/);
  if (kind !== 'sigsum-witness' && existsSync('/proc/locks'))
    expectRefusal(await run(['state', 'import', '--from', kind, old.state]), 2, /Stop the old witness first/);

  log.append('the last');
  await cosignedByOld(4n);
  await old.stop(signal);
  const imported = await shell(take);
  expect(imported.stderr).not.toMatch(/no -wal file|still waits/);

  await shell(`sed -i 's/"state":/"listen": "127.0.0.1:0", &/' config.json`);
  const checked = await run(['doctor']);
  expect(checked.code, checked.stdout).toBe(0);
  const ours = await serve({ cwd: dir });
  expect(await ours.add(fork.request())).toMatchObject({ status: 409, body: '5\n' });
  expect((await ours.add(fork.request(5n))).status).toBe(422);
  expect((await ours.add(fork.append('more').request(5n))).status).toBe(422);
  const { status, body } = await ours.add(log.append('the next').request(5n));
  expect(status, body).toBe(200);
  verifyAll(log.checkpoint() + body, [old.vkey]);
  return { ...imported, ours };
}

test.each(['SIGINT', 'SIGKILL'])(
  "we carry on from a litewitness stopped by %s, with its agent's key, and refuse a fork",
  async (signal) => {
    const [log, idle, keyless] = ['a', 'idle', 'keyless'].map((name) => memoryLog(`log.example/${name}`));
    const agent = await peer(startAgent);
    const old = await peer(startLitewitness, { agent, logs: [log, idle, keyless] });
    old.witnessctl('del-key', '-origin', keyless.origin, '-key', keyless.vkey);
    const variables = { NAME: old.name, SOCKET: agent.socket, FINGERPRINT: agent.fingerprint };
    const { stdout, ours } = await moveIn('litewitness', old, log, variables, { signal });
    expect(stdout).toMatch(/keyless +0 +added +disabled/);
    expect((await ours.add(idle.append('first').request())).status).toBe(200);

    await agent.stop();
    expect((await ours.add(idle.append('second').request(1n))).status).toBe(503);
    await peer(startAgent, agent);
    expect((await ours.add(idle.request(1n))).status).toBe(200);
  },
);

test('we carry on from omniwitness, with all its built-in logs, whatever was attached to a checkpoint', async () => {
  const log = memoryLog('log.example/a');
  const old = await peer(startOmniwitness, { logs: [log] });
  const attached = signatureLine('junk', 'four', 'x') + signatureLine(old.name, 'four', Buffer.alloc(72));
  const { stdout } = await moveIn('omniwitness', old, log, { KEY: old.keyFile }, { attached });
  expect(stdout).toMatch(/^go\.sum database tree +0 +added +added$/m);
  expect(stdout).not.toMatch(/disabled|no keys/);
});

test('we carry on from sigsum-witness', async () => {
  const log = sigsumLog('log');
  const old = await peer(startSigsumWitness, { logs: [log] });
  await moveIn('sigsum-witness', old, log, { KEY: old.keyFile, LOG_KEY: old.logKeyFile });
});
