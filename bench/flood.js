// `npm run bench:flood`: how long a CA waits for a mirror while a stranger floods it over more connections than it takes.

import { randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { originHash } from '../dist/src/formats/checkpoint.js';
import { uploadHeader, uploadLog } from '../harness/uploads.js';
import { startCosigner } from './cosigner.js';
import { inFolder } from './measure.js';
import { table, whole } from './report.js';
import { median, usage } from './usage.js';

const CONNECTIONS = 1200;
const ROUNDS = 10;
/** A large CA issues this many entries in a second. */
const STEP = 1200;

const filler = randomBytes(140).toString('hex');
const entryAt = (index) => `${filler} ${index}`;
const replayed = uploadLog('log.example/replayed', 2048, entryAt);
const growing = [uploadLog('log.example/ca', STEP, entryAt)];
while (growing.length <= ROUNDS) growing.push(growing.at(-1).grown(growing.at(-1).size + STEP));

/** Both clients come through loopback, and say who they are as a proxy would. */
function raw(target, body = '', headers = '') {
  const head = `${target} HTTP/1.1\r\nhost: x\r\nx-forwarded-for: 192.0.2.1\r\n${headers}`;
  return Buffer.concat(
    [`${head}content-length: ${Buffer.byteLength(body)}\r\n\r\n`, body].map((part) => Buffer.from(part)),
  );
}

async function post(url, route, body) {
  const headers = { 'x-forwarded-for': '198.51.100.1' };
  const response = await fetch(`${url}/${route}`, { method: 'POST', body, headers });
  const text = await response.text();
  if (response.status !== 200) throw new Error(`the CA's ${route} got ${response.status}: ${text}`);
  return text;
}

/** Sends a checkpoint and its entries, and asks for a subtree. Gives that last request. */
async function submit(url, log, oldSize) {
  await post(url, 'add-checkpoint', log.request(oldSize));
  const reference = log.tree.checkpoint() + (await post(url, 'add-entries', log.upload(oldSize)));
  const subtree = log.tree.subtreeRequest(0n, 256n, reference);
  await post(url, 'sign-subtree', subtree);
  return subtree;
}

const bomb = gzipSync(Buffer.concat([uploadHeader(replayed.origin, 0, 2048), Buffer.alloc(2 ** 25, 255)]));
const FLOODS = {
  None: () => undefined,
  'Subtree requests': (subtree) => raw('POST /sign-subtree', subtree),
  'Replayed checkpoints': () => raw('POST /add-checkpoint', replayed.request(2048)),
  'Replayed uploads': () => raw('POST /add-entries', replayed.upload(0)),
  'Gzip bombs': () => raw('POST /add-entries', bomb, 'content-encoding: gzip\r\n'),
  'Uploads that stall': () => raw('POST /add-entries', replayed.upload(0)).subarray(0, 1000),
  'Reads of entries': () => raw(`GET /${originHash(replayed.origin)}/tile/entries/000`),
};

/** Each connection sends the request again after each reply, and comes back soon after it is closed. */
function flood(url, request) {
  const sockets = [];
  let isOver = false;
  function open(index) {
    if (isOver) return;
    const socket = (sockets[index] = connect(new URL(url).port, '127.0.0.1'));
    socket.on('error', () => {}).on('close', () => setTimeout(open, 500, index));
    socket.on('data', (chunk) => chunk.latin1Slice(0, 5) === 'HTTP/' && socket.write(request));
    socket.write(request);
  }
  for (let index = 0; request && index < CONNECTIONS; index++) open(index);
  return () => ((isOver = true), sockets.forEach((socket) => socket.destroy()));
}

async function measure(dir, requestFor) {
  const logs = [replayed, growing[0]];
  const { url, pids, stop } = await startCosigner({
    dir,
    logs,
    keys: ['ml-dsa'],
    mirror: { storage: 'tiles' },
  });
  let stopFlood;
  try {
    await submit(url, growing[0], 0);
    stopFlood = flood(url, requestFor(await submit(url, replayed, 0)));
    await sleep(2000);
    const times = [];
    for (const log of growing.slice(1)) {
      const start = performance.now();
      await submit(url, log, log.size - STEP);
      times.push(performance.now() - start);
      await sleep(200);
    }
    return [median(times), Math.max(...times), usage(pids).peak].map(whole);
  } finally {
    stopFlood?.();
    await stop();
  }
}

const rows = [];
for (const [name, requestFor] of Object.entries(FLOODS))
  rows.push([name, ...(await inFolder((dir) => measure(dir, requestFor)))]);
console.log(table(['Flood', "The CA's median ms", 'Its slowest ms', 'Peak MB'], rows));
