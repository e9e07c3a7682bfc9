// `npm run bench:mirror [ENTRIES]`: durable uploads of 300-byte entries to a folder, beside the bare hashing of those
// entries, and the server's memory as the log grows.
//
// The log repeats one bundle of 256 entries. The mirror hashes and stores each as if it were new, while the client only
// sends bytes that it has prepared. A bundle is larger than gzip's window, so gzip gains nothing from the repeats.

import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { subtreeProof } from '../dist/src/merkle/build.js';
import { nodeHash, rootOf } from '../dist/src/merkle/tree.js';
import { sha256 } from '../dist/src/sha256.js';
import { uploadHeader } from '../harness/uploads.js';
import { startCosigner } from './cosigner.js';
import { verifySamples } from './load.js';
import { inFolder } from './measure.js';
import { table, whole } from './report.js';
import { median, usage } from './usage.js';
import { benchLog } from './workload.js';

const ENTRIES = Number(process.argv[2] ?? 5_000_000);
if (!Number.isSafeInteger(ENTRIES) || ENTRIES < 1) throw new Error('ENTRIES must be a whole number above 0');
/** Each stretch ends with a signed checkpoint. */
const STRETCHES = 10;
const STRETCH = 256 * Math.ceil(ENTRIES / STRETCHES / 256);

/** Boulder's client waits for the reply to each request, so the mirror cannot hash while it makes the last durable. */
const CLIENTS = [
  { title: 'Plain, one request for each checkpoint', encoding: 'identity', packages: Infinity },
  { title: 'As Boulder: gzip, 8,192 entries in a request', encoding: 'gzip', packages: 32 },
];

/** These shrink to about half under gzip. */
const entries = Array.from({ length: 256 }, () => Buffer.from(randomBytes(150).toString('hex')));
const bundle = Buffer.concat(entries.flatMap((entry) => [Uint8Array.of(300 >> 8, 300 & 255), entry]));
const leaves = entries.map((entry) => Buffer.concat([Uint8Array.of(0), entry]));
const hashBundle = () => rootOf(leaves.map(sha256));

const levels = { 8: hashBundle() };
for (let level = 9; level < 54; level++) levels[level] = nodeHash(levels[level - 1], levels[level - 1]);
const nodeAt = (level) => levels[level];

/** Entries a second that one core hashes into a tree. It goes by CPU time, so a busy machine does not lower the bar. */
function hashingRate() {
  const before = process.cpuUsage();
  rootOf(Array.from({ length: 256 }, hashBundle));
  const { user, system } = process.cpuUsage(before);
  return (256 * 256 * 1e6) / (user + system);
}

/** The add-entries bodies from `start` to `end`, each as a list of pieces. In gzip, each piece is a member. */
function prepareUploads(origin, start, end, { encoding, packages }) {
  const encode = encoding === 'gzip' ? gzipSync : (bytes) => bytes;
  const encoded = encode(bundle);
  const bodies = [];
  for (let at = start, count = 0; at < end; at += 256, count++) {
    if (count % packages === 0) bodies.push([encode(uploadHeader(origin, at, end))]);
    const proof = subtreeProof({ start: BigInt(at), end: BigInt(at + 256) }, BigInt(end), nodeAt);
    bodies.at(-1).push(encoded, encode(Buffer.concat([Uint8Array.of(proof.length), ...proof])));
  }
  return bodies;
}

async function post(url, pieces, status, headers) {
  const length = pieces.reduce((sum, piece) => sum + piece.length, 0);
  const sending = request(url, { method: 'POST', headers: { ...headers, 'content-length': length } });
  const replied = once(sending, 'response');
  for (const piece of pieces)
    if (!sending.write(piece)) await Promise.race([once(sending, 'drain'), replied]);
  sending.end();
  const [response] = await replied;
  const body = await text(response);
  if (response.statusCode !== status) throw new Error(`${url} answered ${response.statusCode}: ${body}`);
  return body;
}

/** The clock runs from the checkpoint's request until the mirror's signature has arrived. */
async function stretch(mirror, log, start, client) {
  const checkpoint = Buffer.from(log.next(BigInt(start + STRETCH), nodeAt));
  const bodies = prepareUploads(log.origin, start, start + STRETCH, client);
  const floor = hashingRate();
  const [before, began] = [usage(mirror.pids), performance.now()];
  await post(`${mirror.url}/add-checkpoint`, [checkpoint], 200);
  let reply;
  for (const body of bodies) {
    const headers = { 'content-encoding': client.encoding };
    reply = await post(`${mirror.url}/add-entries`, body, body === bodies.at(-1) ? 200 : 202, headers);
  }
  const seconds = (performance.now() - began) / 1000;
  const { cpu, resident } = usage(mirror.pids);
  verifySamples([[checkpoint, reply]], mirror.vkeys);
  return { floor, seconds, cpu: cpu - before.cpu, resident };
}

async function run(dir, client) {
  const log = benchLog(0);
  const mirror = await startCosigner({ dir, logs: [log], keys: ['ml-dsa'], mirror: { storage: 'tiles' } });
  try {
    const results = [];
    for (let done = 0; done < STRETCHES; done++)
      results.push(await stretch(mirror, log, done * STRETCH, client));
    return results;
  } finally {
    await mirror.stop();
  }
}

const runs = [];
for (const client of CLIENTS) runs.push(await inFolder((dir) => run(dir, client)));

const floor = median(runs.flat().map((result) => result.floor));
const rateBy = (results, key) => (STRETCHES * STRETCH) / results.reduce((sum, each) => sum + each[key], 0);
const withShare = (rate) => `${whole(rate)} (${whole((100 * rate) / floor)}%)`;
const titles = CLIENTS.map(({ title }) => title);
console.log(`One core hashes ${whole(floor)} entries a second into a tree.\n`);
console.log(
  table(
    ['Client', 'Entries a second', "Entries a second of the server's CPU time"],
    runs.map((results, i) => [
      titles[i],
      ...['seconds', 'cpu'].map((key) => withShare(rateBy(results, key))),
    ]),
  ),
);
console.log(
  table(
    ['Entries', ...CLIENTS.map(({ encoding }) => `Resident MB, ${encoding}`)],
    runs[0].map((_, i) => [whole((i + 1) * STRETCH), ...runs.map((results) => whole(results[i].resident))]),
  ),
);
