import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { sshString, sshUint32 } from '../../signers/openssh.ts';
import { openAgentSigner } from '../../signers/ssh-agent/signer.ts';
import { peer } from '../interop/helpers.js';
import { sshKey, startAgent } from '../../harness/peers.js';
import { signerContract, verifies } from '../support/signer-contract.js';

const MESSAGE = Buffer.from('a message');

async function open(options) {
  const signer = await openAgentSigner(options);
  onTestFinished(() => signer.close());
  return signer;
}

const expectSigns = async (signer, message = MESSAGE) =>
  expect(await verifies(signer, message, await signer.sign(message))).toBe(true);

const expectFailure = (promise, kind, cause) =>
  expect(promise).rejects.toMatchObject({ name: 'SignerError', kind, message: expect.stringMatching(cause) });

/** The real agent, with `relay.send(client, reply)` deciding what becomes of each reply. */
async function relayed() {
  const agent = await peer(startAgent);
  const relay = { send: (client, reply) => client.write(reply) };
  const server = createServer((client) => {
    const upstream = connect(agent.socket).on('data', (reply) => relay.send(client, reply));
    client.pipe(upstream.on('error', () => {}));
    client.on('error', () => {}).on('close', () => upstream.destroy());
  });
  const socket = join(agent.dir, 'relay.sock');
  await once(server.listen(socket), 'listening');
  onTestFinished(() => void server.close());
  return { relay, signer: await open({ ...agent, socket }) };
}

signerContract('ssh-agent', 'ed25519', async () => openAgentSigner(await peer(startAgent)));

test('finds its key among several, by either form of fingerprint', async () => {
  const agent = await peer(startAgent);
  const [other, wanted] = [sshKey(join(agent.dir, 'other'), 'ecdsa'), sshKey(join(agent.dir, 'wanted'))];
  agent.sshAdd([other.keyFile, wanted.keyFile]);
  const hex = createHash('sha256').update(wanted.publicKey).digest('hex');
  for (const fingerprint of [wanted.fingerprint, hex, hex.toUpperCase()]) {
    const signer = await open({ ...agent, fingerprint });
    expect(Buffer.from(signer.publicKey)).toEqual(wanted.publicKey);
    await expectSigns(signer);
  }
  await expectFailure(open({ ...agent, ...other }), 'config', /is not a plain ssh-ed25519 key/);
  await expect(open({ ...agent, fingerprint: '0'.repeat(64) })).rejects.toThrow(
    `found ${agent.fingerprint}, ${other.fingerprint}, ${wanted.fingerprint}`,
  );
});

test('does not notice a restart while idle, and outlives a time without the agent', async () => {
  const first = await peer(startAgent);
  const signer = await open(first);
  await first.stop();
  const second = await peer(startAgent, first);
  await expectSigns(signer);
  await second.stop();
  await expectFailure(signer.sign(MESSAGE), 'unavailable', /agent\.sock cannot be reached/);
  await expectFailure(open(first), 'unavailable', /cannot be reached/);
  await peer(startAgent, first);
  await expectSigns(signer);
});

test('fails while the agent is locked, and signs once it is unlocked', async () => {
  const agent = await peer(startAgent);
  const signer = await open(agent);
  const askpass = join(agent.dir, 'askpass');
  writeFileSync(askpass, '#!/bin/sh\necho word\n', { mode: 0o755 });
  const env = { SSH_ASKPASS: askpass, SSH_ASKPASS_REQUIRE: 'force' };
  agent.sshAdd(['-x'], { env });
  await expectFailure(signer.sign(MESSAGE), 'unavailable', /refused to sign.*unlocked/);
  await expectFailure(open(agent), 'config', /found none.*unlock/);
  agent.sshAdd(['-X'], { env });
  await expectSigns(signer);
});

test('uses no other key while its own is removed', async () => {
  const agent = await peer(startAgent);
  const signer = await open(agent);
  agent.sshAdd(['-D']);
  agent.sshAdd([sshKey(join(agent.dir, 'other')).keyFile]);
  await expectFailure(signer.sign(MESSAGE), 'unavailable', /Is the key loaded/);
  agent.sshAdd([agent.keyFile]);
  await expectSigns(signer);
});

test('gives up on a hung agent, and never takes its late reply for the next', async () => {
  const agent = await peer(startAgent);
  const signer = await open({ ...agent, timeoutMs: 1000 });
  process.kill(agent.pids[0], 'SIGSTOP');
  await Promise.all(
    [1, 2, 3].map(() => expectFailure(signer.sign(MESSAGE), 'unavailable', /did not answer within 1 s/)),
  );
  const next = expectSigns(signer, Buffer.from('the next'));
  process.kill(agent.pids[0], 'SIGCONT');
  await next;
});

test('asks once more when the agent hangs up on a request, and no more than that', async () => {
  const { relay, signer } = await relayed();
  let hangUps = 1;
  relay.send = (client, reply) => (hangUps-- > 0 ? client.end() : client.write(reply));
  await expectSigns(signer);
  hangUps = 5;
  await expectFailure(signer.sign(MESSAGE), 'unavailable', /closed the connection/);
  expect(hangUps).toBe(3);
});

test('reads a reply that comes in pieces', async () => {
  const { relay, signer } = await relayed();
  relay.send = async (client, reply) => {
    for (const piece of [reply.subarray(0, 2), reply.subarray(2, 30), reply.subarray(30)]) {
      client.write(piece);
      await sleep(10);
    }
  };
  await expectSigns(signer);
});

const signatureReply = (body) => sshString(Buffer.concat([Buffer.of(14), body]));

test.each([
  ['a wrong signature', (reply) => reply.fill(0, reply.length - 40), /does not verify/],
  ['a short signature', () => signatureReply(sshString('short')), /does not verify/],
  ['a reply that is cut short', () => signatureReply(sshUint32(83)), /cut short/],
  ['an empty reply', () => sshUint32(0), /refused to sign/],
  ['two replies', (reply) => Buffer.concat([reply, reply]), /does not speak/],
  ['another protocol', () => 'HTTP/1.1 400 Bad Request\r\n', /does not speak/],
])('refuses %s, and then signs again', async (_, change, cause) => {
  const { relay, signer } = await relayed();
  const { send } = relay;
  relay.send = (client, reply) => client.write(change(reply));
  await expectFailure(signer.sign(MESSAGE), 'unavailable', cause);
  relay.send = send;
  await expectSigns(signer);
});

test.each([
  ['answers all requests that come together', 32, { answersAll: true, delayMs: 0 }],
  ['answers only the first of them', 1, { answersAll: false, delayMs: 0 }],
  ['is slow', 1, { answersAll: true, delayMs: 40 }],
])('an agent that %s gets %i at a time', async (_, window, { answersAll, delayMs }) => {
  const agent = await peer(startAgent);
  let most = 0;
  const server = createServer((client) => {
    let out = 0;
    const upstream = connect(agent.socket).on('error', () => {});
    const split = (bytes) =>
      bytes.length
        ? [bytes.subarray(0, 4 + bytes.readUInt32BE()), ...split(bytes.subarray(4 + bytes.readUInt32BE()))]
        : [];
    const pass = (replies) => ((out -= split(replies).length), client.write(replies));
    upstream.on('data', (replies) => setTimeout(pass, delayMs, replies));
    client.on('data', (bytes) => {
      for (const request of split(bytes)) {
        if (request[4] === 13) most = Math.max(most, out + 1);
        if (out++ === 0 || answersAll) upstream.write(request);
      }
    });
    client.on('error', () => {}).on('close', () => upstream.destroy());
  });
  const socket = join(agent.dir, 'relay.sock');
  await once(server.listen(socket), 'listening');
  onTestFinished(() => void server.close());
  const signer = await open({ ...agent, socket, timeoutMs: delayMs ? 2000 : 60_000 });
  await Promise.all(Array.from({ length: 50 }, (_, i) => expectSigns(signer, Buffer.from(`message ${i}`))));
  expect(most).toBe(window);
});
