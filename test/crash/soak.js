// Kills the built `serve` under load, again and again, and often puts back an old state or an old ledger.
// `npm test` and `npm run soak` both run this.

import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { Agent, request } from 'node:http';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { originHash, parseSignedCheckpoint } from '#dist/src/formats/checkpoint.js';
import { parseVkey } from '#dist/src/formats/vkey.js';
import { memoryLog } from '#dist/src/testing.js';
import { Verifier } from '#dist/src/trust/verifier.js';
import { seededRandom } from '../support/random.js';

export const MAIN = fileURLToPath(new URL('../../dist/src/cli/main.js', import.meta.url));
const LOGS = 16;
/** Before every reply, often enough to meet a kill, and so seldom that the state is far ahead. */
const ANCHOR_SECONDS = [0, 0.01, 10];
const LOAD_MS = 80;
const COPIES = ['state', 'ledger'];
/** How many snapshots of each copy are kept, beside the one from before the first signature. */
const SNAPSHOTS = 8;

/** Throws at the first broken promise, and otherwise gives the figures. `dir` is an empty folder. */
export async function soak({ dir, rounds, seed, signal, onRound }) {
  const random = seededRandom(seed);
  const clients = Array.from({ length: LOGS }, (_, i) => new Client(`log.example/${i}`));
  const args = ['init', '--name', 'witness.example/soak', '--algorithm', 'ed25519'];
  const logArgs = clients.flatMap(({ log }) => ['--log', log.vkey]);
  const vkey = execFileSync(process.execPath, [MAIN, ...args, ...logArgs], { cwd: dir, stdio: 'pipe' });
  const key = new Verifier(parseVkey(vkey.toString().trim()));
  const file = join(dir, 'config.json');
  const config = { ...JSON.parse(readFileSync(file, 'utf8')), listen: '127.0.0.1:0' };
  const figures = { kills: 0, earlyKills: 0, cosignatures: 0, cutOff: 0, unanswered: 0, forksRefused: 0 };
  Object.assign(figures, { rollbacks: { state: 0, ledger: 0 }, repairs: { state: 0, ledger: 0 } });
  const histories = COPIES.map((copy) => new History(copy, resolve(dir, config[copy])));

  async function withWitness(action) {
    const witness = new Witness(file, signal);
    try {
      await action(witness);
    } finally {
      await witness.end('SIGKILL');
    }
    assert.deepEqual(witness.complaints, []);
    for (const copy of witness.repaired) figures.repairs[copy]++;
  }

  let startMs = 0;
  async function restart(witness) {
    const began = performance.now();
    await witness.listening();
    startMs = performance.now() - began;
    await Promise.all(clients.map((client) => client.check(witness, figures)));
  }

  for (let round = 0; round < rounds; round++) {
    const anchor = { backend: 'file', everySeconds: ANCHOR_SECONDS[round % ANCHOR_SECONDS.length] };
    writeFileSync(file, JSON.stringify({ ...config, anchor }));
    if (round % 10 === 9) {
      // Most of a start is spent loading code. The state and the anchor are opened at its end.
      await withWitness(() => sleep(startMs * (0.8 + random(200) / 1000)));
      figures.earlyKills++;
    }
    await withWitness(async (witness) => {
      await restart(witness);
      await Promise.all(clients.map((client) => client.grow(witness, key, figures)));
      const load = clients.map(async (client) => {
        while (!witness.killed) await client.grow(witness, key, figures);
      });
      await Promise.all([...load, sleep(random(LOAD_MS)).then(() => witness.end('SIGKILL'))]);
    });
    figures.kills++;
    // At most one copy goes back between two whole starts, so the other has all that was signed.
    const unlucky = histories[random(COPIES.length + 1)];
    for (const history of histories) {
      if (history === unlucky) history.goBack(random);
      else history.takeSnapshot();
    }
    if (unlucky) figures.rollbacks[unlucky.copy]++;
    onRound?.(figures);
  }
  await withWitness(async (witness) => {
    await restart(witness);
    assert.equal(await witness.end('SIGTERM'), 0);
  });
  return figures;
}

/** Raw snapshots of the state or of the ledger, each an ancestor of the next. */
export class History {
  #files;
  #snapshots = [];

  constructor(copy, path) {
    this.copy = copy;
    this.#files = ['', '-wal', '-shm'].map((suffix) => path + suffix);
    this.takeSnapshot();
  }

  takeSnapshot() {
    this.#snapshots.push(this.#files.filter(existsSync).map((file) => [file, readFileSync(file)]));
    if (this.#snapshots.length > SNAPSHOTS + 1) this.#snapshots.splice(1, 1);
  }

  /** The snapshots after the one that is put back are dropped, since what follows does not descend from them. */
  goBack(random) {
    this.#snapshots.length = 1 + random(this.#snapshots.length);
    for (const file of this.#files) rmSync(file, { force: true });
    for (const [file, content] of this.#snapshots.at(-1)) writeFileSync(file, content, { mode: 0o600 });
  }
}

export class Witness {
  /** Whatever it wrote to standard error that no healthy witness would. */
  complaints = [];
  /** The copies that it said it had repaired. */
  repaired = new Set();
  killed = false;
  #agent = new Agent({ keepAlive: true });
  #child;
  #closed;
  #listening;
  #url;

  constructor(config, signal) {
    const options = { stdio: ['ignore', 'ignore', 'pipe'], signal, killSignal: 'SIGKILL' };
    this.#child = spawn(process.execPath, [MAIN, 'serve', '-c', config], options);
    this.#child.on('error', (error) => this.complaints.push(error.message));
    this.#closed = new Promise((resolve) => this.#child.on('close', resolve));
    this.#listening = new Promise((resolve) => {
      createInterface(this.#child.stderr).on('line', (line) => {
        if (line.includes('"msg":"listening"')) resolve(JSON.parse(line).url);
        else if (/"msg":"repaired".*}$/.test(line)) this.repaired.add(JSON.parse(line).copy);
        // The forks are ours, and a kill may cut a line short.
        else if (!line.startsWith('{') || /"level":"error".*"msg":"(?!fork proven).*}$/.test(line))
          this.complaints.push(line);
      });
    });
  }

  async listening() {
    this.#url = await Promise.race([this.#listening, this.#closed.then(() => undefined)]);
    assert.ok(this.#url, `the witness did not start: ${this.complaints.join('\n')}`);
  }

  async ask(path, body) {
    const outgoing = request(this.#url + path, { method: body ? 'POST' : 'GET', agent: this.#agent });
    const [response] = await once(outgoing.on('error', () => {}).end(body), 'response');
    const bytes = await buffer(response);
    return { status: response.statusCode, body: bytes.toString(), bytes };
  }

  /** Gives the exit code. */
  end(signal) {
    this.killed = true;
    this.#child.kill(signal);
    return this.#closed;
  }
}

/** One honest log, which remembers what it was given. */
class Client {
  /** The size and time of the last cosignature that arrived. */
  #received = { size: 0n, time: 0n };
  #stored = 0n;
  /** The log as it was before the last leaf that was cosigned. */
  #trunk;

  constructor(origin) {
    this.log = memoryLog(origin, origin);
    this.#trunk = this.log.fork();
  }

  async grow(witness, key, figures) {
    const { log } = this;
    const reply = await witness
      .ask('/add-checkpoint', extend(log, log.size + 1n, 'leaf').request(this.#stored))
      .catch((error) => (witness.killed ? undefined : Promise.reject(error)));
    if (!reply) return void figures.cutOff++;
    assert.equal(reply.status, 200, reply.body);
    const note = parseSignedCheckpoint(log.checkpoint() + reply.body);
    const time = key.verifyCheckpoint(note, note.signatures.at(-1).signature);
    assert.ok(time >= this.#received.time, `${log.origin}: a cosignature is not valid, or its time fell`);
    this.#received = { size: log.size, time };
    this.#stored = log.size;
    figures.cosignatures++;
  }

  async check(witness, figures) {
    const { log } = this;
    const { size } = this.#received;
    if (size === 0n) return;
    const latest = await witness.ask(`/${originHash(log.origin)}/checkpoint`);
    assert.equal(latest.status, 200, `${log.origin} is held, or was forgotten: ${latest.body}`);
    const stored = parseSignedCheckpoint(latest.body);
    assert.ok(stored.size >= size, `${log.origin}: size ${size} was cosigned, but ${stored.size} is stored`);
    assert.deepEqual(Buffer.from(stored.root), Buffer.from(log.hash(0n, stored.size)));
    if (stored.size > size) figures.unanswered++;
    this.#stored = stored.size;

    // The fork parts at the last cosigned leaf, so a witness that had lost only that one would take it.
    const fork = extend(this.#trunk, size - 1n, 'leaf').fork();
    for (const [oldSize, newSize, status] of [
      [size - 1n, size, 409],
      [stored.size, stored.size, 422],
      [stored.size, stored.size + 1n, 422],
    ]) {
      const reply = await witness.ask('/add-checkpoint', extend(fork, newSize, 'fork').request(oldSize));
      assert.equal(reply.status, status, `${log.origin}: a fork got ${reply.status}: ${reply.body}`);
      figures.forksRefused++;
    }
  }
}

function extend(log, size, word) {
  while (log.size < size) log.append(`${word} ${log.size}`);
  return log;
}
