// Logs, witnesses and broken peers on loopback.

import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { createCosigner, memoryStore, openTiles } from '../../src/index.ts';
import { memoryLog, memorySigner } from '../../src/testing.ts';
import { leaves } from '../support/engine.js';
import { tempDir } from '../support/temp.js';

export const ORIGIN = 'log.example/a';

export function logOfSize(size) {
  const log = memoryLog(ORIGIN, 'seed');
  for (const leaf of leaves(size)) log.append(leaf);
  return log;
}

export function tiledLog(size) {
  const log = logOfSize(size);
  const dir = tempDir();
  log.writeTiles(dir);
  return { log, dir, tiles: openTiles(dir), tree: { size: log.size, root: log.hash() } };
}

export function flipBit(file, offset = 0) {
  const bytes = readFileSync(file);
  bytes[offset] ^= 1;
  writeFileSync(file, bytes);
}

/** `answer(request, response)` gives a body or `[status, body, headers]`, or nothing to leave the response open. */
export async function peer(answer) {
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const request = { path: incoming.url, body: await text(incoming) };
    requests.push(request);
    response.on('close', () => (request.closed = true));
    const reply = await answer(request, response);
    if (reply === undefined) return;
    const [status, body, headers] = Array.isArray(reply) ? reply : [200, reply];
    response.writeHead(status, headers).end(body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}`, requests };
}

export const silentPeer = () => peer(() => undefined);

export function fileIn(dir, path) {
  return existsSync(join(dir, path)) ? readFileSync(join(dir, path)) : [404];
}

/** A real cosigner that holds `size`. Its requests are recorded. */
export async function witness(name, { size = 0, algorithms = ['ed25519'] } = {}) {
  const cosigner = await createCosigner({
    name,
    keys: algorithms.map((algorithm) => memorySigner(algorithm, name)),
    store: memoryStore(),
    logs: [{ keys: [logOfSize(0).vkey] }],
  });
  if (size > 0) await cosigner.cosign(logOfSize(size).request());
  const server = createServer(cosigner.handler());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => (server.close().closeAllConnections(), cosigner.close()));
  const front = await peer(async (request) => {
    const url = `http://127.0.0.1:${server.address().port}${request.path}`;
    const reply = await fetch(url, { method: 'POST', body: request.body });
    return [reply.status, await reply.text()];
  });
  const olds = () => front.requests.map(({ body }) => Number(/^old (\d+)/.exec(body)[1]));
  return { name, vkey: cosigner.vkeys[0], vkeys: cosigner.vkeys, olds, ...front };
}

/** A policy in which `need` of these `{ name, vkey, url }` must sign. */
export function policyText(witnesses, need = 'all', log = logOfSize(0).vkey) {
  return [
    log ? `log ${log}` : '',
    ...witnesses.map(({ name, vkey, url = '' }) => `witness ${name} ${vkey} ${url}`),
    `group g ${need} ${witnesses.map(({ name }) => name).join(' ')}`,
    'quorum g\n',
  ].join('\n');
}

export const signers = (note) => note.match(/(?<=^— )\S+/gm);

/** Each witness's trouble, or `signed`. */
export const accounts = ({ nodes }) => nodes.slice(1).map(({ met, trouble }) => (met ? 'signed' : trouble));
