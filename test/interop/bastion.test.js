import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request } from 'node:https';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { serveBastion } from '../../src/server/bastion.ts';
import { memoryLog } from '../../src/testing.ts';
import { verifyAll } from '../cli/helpers.js';
import { tempWitness } from '../support/command.js';
import { sha256 } from '../support/logs.js';
import { relay } from '../support/relay.js';
import { peer } from './helpers.js';
import { startLitebastion } from '../../harness/peers.js';

const until = (read) => expect.poll(read, { timeout: 60_000 });

/** `serve` behind a router and a litebastion that does not allow its key yet. */
async function setUp(config) {
  const log = memoryLog('log.example/a');
  const bastion = await peer(startLitebastion);
  const router = await relay(bastion.port);
  const addresses = [`127.0.0.1:${router.address.port}`];
  const witness = await tempWitness({
    logs: [log],
    config: { bastion: { addresses, key: 'bastion.pem', ca: bastion.certFile }, ...config },
  });
  const [, hash] = /key hash (\w{64})/.exec((await witness.run(['init'])).stderr);
  const served = await witness.serve();

  async function through(path, body) {
    const options = { method: body ? 'POST' : 'GET', ca: readFileSync(bastion.certFile), agent: false };
    const url = `https://${bastion.address}/${hash}${config?.pathPrefix ?? ''}${path}`;
    const [response] = await once(request(url, options).end(body), 'response');
    return { status: response.statusCode, body: await text(response) };
  }
  async function cosigns() {
    await until(async () => (await through('/')).status).toBe(200);
    const oldSize = log.size;
    const { status, body } = await through('/add-checkpoint', log.append('leaf').request(oldSize));
    expect(status, body).toBe(200);
    verifyAll(log.checkpoint() + body, witness.vkeys);
  }
  return { log, witness, bastion, router, hash, served, through, cosigns };
}

test('cosigns through litebastion once it allows our key, also after its restart, and stops cleanly', async () => {
  const { log, bastion, hash, served, through, cosigns } = await setUp({
    pathPrefix: '/w',
    adminListen: '127.0.0.1:0',
  });
  expect((await served.logged({ msg: 'bastion not connected' })).reason).toMatch(/refused our key/);
  expect(served.output.stderr).not.toContain('"bastion connected"');
  expect((await through('/')).status).toBe(502);

  bastion.allow([hash]);
  await cosigns();
  expect((await served.logged({ msg: 'bastion connected' })).url).toMatch(`/${hash}/w`);
  expect(await through('/add-checkpoint', log.request())).toEqual({ status: 409, body: '1\n' });
  expect((await through('/metrics')).status).toBe(404);

  await bastion.stop('SIGKILL');
  await peer(startLitebastion, { ...bastion, allowed: [hash] });
  await cosigns();
  expect((await served.stop()).code).toBe(0);
  expect((await through('/')).status).toBe(502);
});

test("doctor learns whether litebastion allows our key, and leaves serve's connection in place", async () => {
  const { witness, bastion, hash, served, cosigns } = await setUp();
  expect(await witness.run(['doctor'])).toMatchObject({
    code: 3,
    stdout: expect.stringMatching(`fail +bastion .*refused our key.*${hash}`),
  });
  bastion.allow([hash]);
  await cosigns();
  await served.logged({ msg: 'bastion connected' });
  served.entries.length = 0;
  expect((await witness.run(['doctor'])).stdout).toMatch(/^ok +bastion .*accepts our key/m);
  await cosigns();
  expect(served.entries.filter(({ msg }) => msg.startsWith('bastion'))).toEqual([]);
});

test('litebastion answers our pings, so a quiet connection lasts', async () => {
  const { privateKey: key, publicKey } = generateKeyPairSync('ed25519');
  const hash = sha256(publicKey.export({ format: 'der', type: 'spki' }).subarray(-32)).toString('hex');
  const { port, certFile } = await peer(startLitebastion, { allowed: [hash] });
  const changes = [];
  const { close } = serveBastion((_, response) => response.end(), {
    address: { host: '127.0.0.1', port },
    key,
    ca: readFileSync(certFile),
    pingMs: 100,
    deadlineMs: 4000,
    onChange: (trouble = 'connected') => changes.push(trouble),
  });
  onTestFinished(close);
  // Longer than our deadline, and than litebastion's own 5 s for reading a request.
  await sleep(7000);
  expect(changes).toEqual(['connected']);
});

// From Sigsum's notes of 2024-11-28 on a witness behind a bastion that stopped for a day.
test('a connection that died in silence does not leave the witness looking healthy and cosigning nothing', async () => {
  const { bastion, router, hash, served, cosigns } = await setUp({ adminListen: '127.0.0.1:0' });
  const connected = async () => {
    const metrics = await (await fetch(`${served.listening.adminUrl}/metrics`)).text();
    return /^\w*bastion\w*\{.*\} (\d)$/m.exec(metrics)?.[1];
  };
  bastion.allow([hash]);
  await cosigns();
  expect(await connected()).toBe('1');

  // Frozen, the bastion answers no new handshake either, so that the outage can be seen.
  process.kill(bastion.pids[0], 'SIGSTOP');
  router.forget();
  await served.logged({ msg: 'bastion not connected', reason: 'a ping had no answer within 10 s' });
  expect(await connected()).toBe('0');
  process.kill(bastion.pids[0], 'SIGCONT');
  await cosigns();
  expect(await connected()).toBe('1');
});
