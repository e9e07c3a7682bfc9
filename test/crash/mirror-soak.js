// Kills a mirror's built `serve` during uploads, again and again, and often puts back an old state or an old ledger.
// `npm test` and `npm run soak` both run this.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { originHash, parseSignedCheckpoint } from '#dist/src/formats/checkpoint.js';
import { bundlePath, tilePath } from '#dist/src/formats/tile.js';
import { uploadLog } from '../../harness/uploads.js';
import { seededRandom } from '../support/random.js';
import { History, MAIN, Witness } from './soak.js';

const LOGS = 3;
const LOAD_MS = 200;

/** Throws at the first broken promise, and otherwise gives the figures. `dir` is an empty folder. */
export async function soakMirror({ dir, rounds, seed, signal }) {
  const random = seededRandom(seed);
  const figures = { kills: 0, cutOff: 0, resumed: 0, cosignatures: 0, entries: 0 };
  const cas = Array.from({ length: LOGS }, (_, i) => new Ca(`ca.example/${i}`, figures));
  const run = (...args) => execFileSync(process.execPath, [MAIN, ...args], { cwd: dir, stdio: 'pipe' });
  const logArgs = cas.flatMap(({ log }) => ['--log', log.vkey]);
  run('init', '--name', 'mirror.example/soak', '--mirror', 'tiles', ...logArgs);
  const file = join(dir, 'config.json');
  const config = { ...JSON.parse(readFileSync(file, 'utf8')), listen: '127.0.0.1:0' };
  writeFileSync(file, JSON.stringify(config));
  const histories = ['state', 'ledger'].map((copy) => new History(copy, resolve(dir, config[copy])));

  for (let round = 0; round <= rounds; round++) {
    const mirror = new Witness(file, signal);
    try {
      await mirror.listening();
      await Promise.all(cas.map((ca) => ca.checkAndResume(mirror)));
      if (round === rounds) break;
      const load = cas.map(async (ca) => {
        while (!mirror.killed) await ca.grow(mirror, 1 + random(900), 1 + random(3));
      });
      await Promise.all([...load, sleep(random(LOAD_MS)).then(() => mirror.end('SIGKILL'))]);
    } finally {
      await mirror.end('SIGKILL');
    }
    assert.deepEqual(mirror.complaints, []);
    figures.kills++;
    const unlucky = histories[random(4)];
    for (const history of histories) {
      if (history === unlucky) history.goBack(random);
      else history.takeSnapshot();
    }
  }
  // This exits with an error unless every entry that was ever signed is still there.
  run('mirror', 'check');
  return figures;
}

/** One honest log, which remembers what was cosigned. */
class Ca {
  #figures;
  #pending = 0;
  #signed = 0;
  /** The entries below this have been read back. */
  #checked = 0;

  constructor(origin, figures) {
    this.log = uploadLog(origin, 0);
    this.#figures = figures;
  }

  async grow(mirror, count, packages) {
    this.log = this.log.grown(this.log.size + count);
    try {
      await this.#submit(mirror, this.#signed, packages);
    } catch (error) {
      if (!mirror.killed || error instanceof assert.AssertionError) throw error;
      this.#figures.cutOff++;
    }
  }

  async checkAndResume(mirror) {
    const { log } = this;
    if (log.size === 0) return;
    const latest = await mirror.ask(`/${originHash(log.origin)}/checkpoint`);
    const size = latest.status === 404 ? 0 : Number(parseSignedCheckpoint(latest.body).size);
    assert.ok(
      size >= this.#signed,
      `${log.origin}: size ${this.#signed} was cosigned, but ${size} is served`,
    );
    await this.#checkServed(mirror, size);
    if ((await this.#submit(mirror, log.size, Infinity)) > size) this.#figures.resumed++;
    await this.#checkServed(mirror, log.size);
  }

  /** Gives the entry from which the last upload went on. */
  async #submit(mirror, from, packages) {
    const { log } = this;
    let reply = await mirror.ask('/add-checkpoint', log.request(this.#pending));
    if (reply.status === 409) reply = await mirror.ask('/add-checkpoint', log.request(log.size));
    assert.equal(
      reply.status,
      200,
      `${log.origin}: the pending size ${this.#pending} was lost: ${reply.body}`,
    );
    this.#pending = log.size;
    for (let start = from, isFirst = true; ; isFirst = false) {
      reply = await mirror.ask('/add-entries', log.upload(start, { packages }));
      if (reply.status === 200) {
        this.#signed = log.size;
        this.#figures.cosignatures++;
        return start;
      }
      const next = Number(reply.body.split('\n')[1]);
      const goesOn = reply.status === 202 ? next > start : reply.status === 409 && isFirst;
      assert.ok(goesOn, `${log.origin}: an upload from ${start} got ${reply.status}: ${reply.body}`);
      start = next;
    }
  }

  async #checkServed(mirror, size) {
    const { log } = this;
    for (let start = this.#checked - (this.#checked % 256); start < size; start += 256) {
      const tile = { level: 0n, index: BigInt(start / 256), width: Math.min(256, size - start) };
      const leaves = Array.from({ length: tile.width }, (_, i) =>
        log.tree.hash(BigInt(start + i), BigInt(start + i + 1)),
      );
      for (const [pathOf, expected] of [
        [bundlePath, log.entries(start, start + tile.width)],
        [tilePath, Buffer.concat(leaves)],
      ]) {
        const get = (width) => mirror.ask(`/${originHash(log.origin)}/${pathOf({ ...tile, width })}`);
        let reply = await get(tile.width);
        if (reply.status === 404) reply = await get(256);
        assert.ok(reply.bytes.subarray(0, expected.length).equals(expected), `${pathOf(tile)} is not served`);
      }
    }
    this.#figures.entries += size - this.#checked;
    this.#checked = size;
  }
}
