// Sending prepared requests. It shares the cores with the contender, so it speaks just enough HTTP.

import { once } from 'node:events';
import { connect } from 'node:net';
import { parseSignedCheckpoint } from '../dist/src/formats/checkpoint.js';
import { parseVkey } from '../dist/src/formats/vkey.js';
import { verifiedLines } from '../dist/src/trust/open.js';
import { Verifier } from '../dist/src/trust/verifier.js';

const SAMPLE_EVERY = 100;
const SILENCE_MS = 60_000;

/** The reply's body once it is whole. Anything but a 200 ends the run. */
function bodyOf(received) {
  const end = received.indexOf('\r\n\r\n');
  if (end < 0) return undefined;
  const head = received.latin1Slice(0, end);
  if (!head.startsWith('HTTP/1.1 200')) throw new Error(`a request was refused: ${received}`);
  const body = received.subarray(end + 4);
  const length = /content-length: (\d+)/i.exec(head)?.[1];
  if (length !== undefined) return body.length >= Number(length) ? body : undefined;
  if (!body.includes('\r\n0\r\n\r\n')) return undefined;
  const chunks = body.latin1Slice().split('\r\n');
  return Buffer.from(chunks.filter((_, index) => index % 2 === 1).join(''), 'latin1');
}

/**
 * Each lane has one request out at a time. It takes its requests off `lanes`, and all stop after `seconds` or
 * `count` requests. With `all`, every lane is emptied; otherwise the first empty one stops the others.
 */
export async function drive({ url }, lanes, { seconds = Infinity, count = Infinity, all = false } = {}) {
  const { hostname: host, port } = new URL(url);
  const sockets = lanes.map(() => connect({ host, port, noDelay: true, timeout: SILENCE_MS }));
  const latencies = [];
  const samples = [];
  try {
    await Promise.all(sockets.map((socket) => once(socket, 'connect')));
    const start = performance.now();
    let until = start + seconds * 1000;
    const run = (socket, lane) =>
      new Promise((resolve, reject) => {
        let received, sentAt;
        let position = 0;
        function send() {
          sentAt = performance.now();
          if (position === lane.length && !all) until = 0;
          if (position < lane.length && sentAt < until && latencies.length < count)
            socket.write(lane[position]);
          else resolve(lane.splice(0, position));
        }
        socket.on('error', reject);
        for (const event of ['end', 'timeout'])
          socket.on(event, () => reject(new Error(`no reply: ${event}`)));
        socket.on('data', (chunk) => {
          received = received ? Buffer.concat([received, chunk]) : chunk;
          try {
            const body = bodyOf(received);
            if (!body) return;
            received = undefined;
            if (latencies.push(performance.now() - sentAt) % SAMPLE_EVERY === 1)
              samples.push([lane[position], body]);
          } catch (error) {
            return reject(error);
          }
          position++;
          send();
        });
        send();
      });
    await Promise.all(sockets.map((socket, index) => run(socket, lanes[index])));
    return { seconds: (performance.now() - start) / 1000, latencies, samples };
  } finally {
    for (const socket of sockets) socket.destroy();
  }
}

/** Throws unless each sampled reply cosigns its request's checkpoint with every one of `vkeys`. */
export function verifySamples(samples, vkeys) {
  const keys = vkeys.map((vkey) => new Verifier(parseVkey(vkey)));
  if (samples.length === 0) throw new Error('no reply was sampled');
  for (const [request, reply] of samples) {
    const text = request.toString();
    const checkpoint = parseSignedCheckpoint(text.slice(text.indexOf('\n\n') + 2) + reply);
    if (verifiedLines(checkpoint, keys).length < keys.length)
      throw new Error(`a key has not signed: ${reply}`);
  }
}
