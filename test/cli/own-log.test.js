import { once } from 'node:events';
import { statSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { expectSubtree, ORIGIN, tree } from '../engine/helpers.js';
import { open } from '../signers/pkcs11/helpers.js';
import { post, tempWitness } from '../support/command.js';
import { testEngine } from '../support/engine.js';
import { sha256 } from '../support/logs.js';
import { tempToken } from '../support/softhsm.js';
import { expectRefusal, verifyAll } from './helpers.js';

const ownLog = (...args) => tempWitness({ name: ORIGIN, args: ['--own-log', ...args] });
const unsigned = (log) => log.checkpoint().replace(/— .*\n$/, '');

async function overSocket({ dir }, path, body) {
  const outgoing = request({ socketPath: join(dir, 'sign.sock'), path, method: 'POST', agent: false });
  const [response] = await once(outgoing.end(body), 'response');
  return { status: response.statusCode, body: await text(response) };
}

test('a log on a token is signed over the socket and witnessed, and each cosigner refuses a fork', async () => {
  const token = tempToken();
  const own = await ownLog('--pkcs11', token.uri());
  expect(own.settings().keys[0]).toMatchObject({ backend: 'pkcs11', type: 'log' });
  expect(own.vkeys.map((vkey) => Buffer.from(vkey.slice(ORIGIN.length + 10), 'base64')[0])).toEqual([1, 6]);
  const second = await tempWitness({ config: { logs: [{ keys: own.vkeys }] } });
  const [first, witness] = await Promise.all([own.serve(), second.serve()]);
  const sign = (log, old) => overSocket(own, '/sign-checkpoint', log.unsignedRequest(old));
  const submit = (log, old, lines) => witness.add(`${log.unsignedRequest(old)}\n${lines}`);

  async function publish(log, old) {
    const signed = await sign(log, old);
    const cosigned = await submit(log, old, signed.body);
    expect([signed.status, cosigned.status]).toEqual([200, 200]);
    verifyAll(unsigned(log) + signed.body + cosigned.body, [...own.vkeys, ...second.vkeys]);
  }
  await publish(tree(3), 0n);
  await publish(tree(5), 3n);

  // The log's own cosigner remembers across a crash.
  await first.stop('SIGKILL');
  await own.serve();
  const [rival, longer] = [tree(3).append('x', 'y'), tree(3).append('x', 'y', 'z')];
  expect(await sign(rival, 3n)).toEqual({ status: 409, body: '5\n' });
  expect(await sign(rival, 5n)).toEqual({ status: 422, body: expect.stringMatching(/^.*fork\n$/) });
  expect(await sign(longer, 5n)).toEqual({ status: 422, body: expect.stringMatching(/^.*not verify\n$/) });

  // Only someone who goes round the cosigner, to the token itself, gets the fork signed.
  const keys = [{ signer: await open(token), type: 'log' }];
  const rogue = await testEngine({ name: ORIGIN, keys, logs: [{ own: true }] });
  const { signatures: lines } = await rogue.signCheckpoint(rival.unsignedRequest());
  expect(await submit(rival, 3n, lines)).toMatchObject({ status: 409, body: '5\n' });
  expect(await submit(rival, 5n, lines)).toMatchObject({ status: 422, body: expect.stringMatching(/fork/) });

  await publish(tree(8), 5n);
});

test('an own log and its subtrees are signed on the private socket, and not on the public listener', async () => {
  const [own, log] = [await ownLog(), tree(5)];
  const { url } = await own.serve();
  expect(statSync(join(own.dir, 'sign.sock')).mode & 0o777).toBe(0o600);
  const { body: lines } = await overSocket(own, '/sign-checkpoint', log.unsignedRequest());
  const subtree = log.subtreeRequest(2n, 4n, unsigned(log) + lines);
  expectSubtree((await overSocket(own, '/sign-subtree', subtree)).body, own.vkeys[1], log, 2n, 4n);
  const oneLine = log.subtreeRequest(2n, 4n, unsigned(log) + lines.replace(/.*\n/, ''));
  const { body: bare } = await overSocket(own, '/sign-subtree', oneLine);
  expect(bare).toMatch(/^\S{3228}\n$/);
  expectSubtree(bare, own.vkeys[1], log, 2n, 4n);

  for (const [path, body] of [
    ['/sign-checkpoint', tree(8).unsignedRequest(5n)],
    ['/add-checkpoint', `${log.unsignedRequest(5n)}\n${lines}`],
    ['/sign-subtree', subtree],
  ])
    expect((await post(url + path, body)).status, path).toBe(404);
  expect((await fetch(`${url}/${sha256(ORIGIN).toString('hex')}/checkpoint`)).status).toBe(404);
  expect(await overSocket(own, '/sign-checkpoint', log.unsignedRequest())).toEqual({
    status: 409,
    body: '5\n',
  });
});

test('the commands sign an own log and its subtrees, and refuse a fork of either', async () => {
  const [own, log, fork] = [await ownLog(), tree(5), tree(5, 'fork')];
  const run = (command, input) => own.run([command], { input });
  const { stdout: note } = await run('sign-checkpoint', log.unsignedRequest());
  expect(note.startsWith(unsigned(log))).toBe(true);
  verifyAll(note, own.vkeys);
  const { stdout: reply } = await run('sign-subtree', log.subtreeRequest(4n, 5n, note));
  expectSubtree(reply, own.vkeys[1], log, 4n, 5n);
  expectRefusal(await run('sign-checkpoint', fork.unsignedRequest(5n)), 1, /fork/);
  expectRefusal(await run('sign-subtree', fork.subtreeRequest(4n, 5n, note)), 1, /does not verify/);
});
