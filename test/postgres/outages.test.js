import { expect, test } from 'vitest';
import { originHash } from '../../src/formats/checkpoint.ts';
import { FORK, OTHER } from '../support/site.js';
import { ORIGIN, tree } from '../engine/helpers.js';
import { instance } from '../support/instances.js';
import { fileCluster, SECRET, session, sql } from './cluster.js';
import { pair } from './helpers.js';
import { proxy } from './proxy.js';

const cluster = fileCluster();
const SIGNATURE = /[A-Za-z0-9+/]{90,}/;

/** A server behind a proxy, which has cosigned size 3, and another instance with a direct connection. */
async function proxied() {
  const url = await cluster.database();
  const [a, b] = await pair(url, { adminListen: '127.0.0.1:0' });
  const link = await proxy(url);
  a.settings.state = link.url;
  const server = await a.serve();
  const status = async (body) => (await server.add(body)).status;
  expect(await status(tree(3).request())).toBe(200);
  const ready = async () => (await fetch(`${server.listening.adminUrl}/readyz`)).status;
  return { url, b, link, server, status, ready };
}

test('a database that is down gives 503, and service resumes by itself', async () => {
  const { server, status, ready } = await proxied();
  await cluster.crash();
  const reply = await server.add(tree(5).request(3n));
  expect(await ready()).toBe(503);
  await cluster.start();
  expect([reply.status, reply.headers.has('retry-after')]).toEqual([503, true]);
  expect([await status(tree(5).request(3n)), await ready()]).toEqual([200, 200]);
  expect((await server.stop()).stderr).not.toContain(SECRET);
});

test('a database that hangs gives 503, service resumes by itself, and a stop does not hang', async () => {
  const { link, server, status } = await proxied();
  link.hung = true;
  const many = Array.from({ length: 20 }, () => status(tree(5).request(3n)));
  expect(new Set(await Promise.all(many))).toEqual(new Set([503]));
  await expect.poll(() => server.output.stderr).toContain('did not answer within 5 s');
  link.hung = false;
  await expect.poll(() => status(tree(5).request(3n))).toBe(200);
  link.hung = true;
  expect((await server.stop()).code).toBe(0);
});

test('a command gives up on a database that never answers', async () => {
  const link = Object.assign(await proxy(await cluster.database()), { hung: true });
  const { code, stderr } = await instance({ state: link.url }).command(['logs']);
  expect([code, stderr]).toEqual([3, expect.stringContaining('did not answer within 5 s')]);
});

test("requests that queue for one log's turn share one deadline", async () => {
  const { url, link, status } = await proxied();
  const rival = await session(url);
  await rival.query('BEGIN; SELECT FROM cosigner_header FOR UPDATE');
  let tries = 0;
  link.onSend = (text) => void (tries += text.includes('FOR UPDATE'));
  const queued = Array.from({ length: 4 }, () => status(tree(5).request(3n)));
  expect([await Promise.all(queued), tries]).toEqual([[503, 503, 503, 503], 1]);
  await rival.query('ROLLBACK');
  await expect.poll(() => status(tree(5).request(3n))).toBe(200);
});

test('an instance that freezes with the lock delays the others, and then releases nothing', async () => {
  const { b, link, server, status } = await proxied();
  const other = await b.open();
  const frozen = new Promise((resolve) => {
    link.onSend = (text) => {
      if (!text.includes('UPDATE cosigner_header')) return;
      link.onSend = undefined;
      resolve(server.child.kill('SIGSTOP'));
    };
  });
  const stuck = server.add(tree(5).request(3n));
  await frozen;
  await other.addCheckpoint(FORK.request(3n));
  server.child.kill('SIGCONT');
  expect(await stuck).toMatchObject({ status: 503, body: expect.not.stringMatching(SIGNATURE) });
  await expect.poll(() => status(tree(2, 'leaf', OTHER).request())).toBe(200);
  expect(await status(tree(5).request(3n))).toBe(409);
});

test.each([
  ['its reply', 'lose reply', '5', 409],
  ['the commit itself', 'freeze', '3', 200],
])('a commit releases no signature when %s is lost', async (_, fault, size, retry) => {
  const { url, link, server, status } = await proxied();
  link.onSend = (text) => (text.includes('COMMIT\0') ? fault : undefined);
  const reply = await server.add(tree(5).request(3n));
  link.onSend = undefined;
  expect(reply.status).toBe(503);
  expect(reply.body + server.output.stderr).not.toMatch(SIGNATURE);
  expect(await sql(url, 'SELECT size FROM cosigner_heads')).toEqual([{ size }]);
  await expect
    .poll(async () => (await fetch(`${server.url}/${originHash(ORIGIN)}/checkpoint`)).ok)
    .toBe(true);
  expect(await status(tree(5).request(3n))).toBe(retry);
});

test("a server's error that quotes the row shows no signature, and a newer format gives 503", async () => {
  const { url, server, status } = await proxied();
  await sql(
    url,
    `CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''refused %'', NEW.note; END';
     CREATE TRIGGER tell BEFORE UPDATE ON cosigner_heads FOR EACH ROW EXECUTE FUNCTION tell()`,
  );
  expect(await status(tree(5).request(3n))).toBe(503);
  await sql(url, 'DROP TRIGGER tell ON cosigner_heads; UPDATE cosigner_header SET format = format + 1');
  expect(await status(tree(5).request(3n))).toBe(503);
  const { stderr } = await server.stop();
  expect(stderr).toContain('refused log.example');
  expect(stderr).not.toMatch(SIGNATURE);
});
