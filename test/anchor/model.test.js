// Seeded interleavings of logs, faults and an operator, against a model that knows only what clients received.

import { rmSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openKeys } from '../../src/service/keys.ts';
import { OwnKey } from '../../src/engine/keys.ts';
import { releaseLog, resetClock } from '../../src/operations/holds.ts';
import { CosignerError } from '../../src/errors.ts';
import { originHash } from '../../src/formats/checkpoint.ts';
import { anchorFile } from '../../src/store/anchor-file.ts';
import { sqliteStore } from '../../src/store/sqlite.ts';
import { isBehind } from '../../src/store/store.ts';
import { NAME, ORIGIN, tree } from '../engine/helpers.js';
import { outcome } from '../support/engine.js';
import { fails, failsAfter, faultySigner, faultyStore } from '../support/faults.js';
import { openWith, OTHER, recoverFrom, site } from './helpers.js';

const ORIGINS = [ORIGIN, OTHER];
const RUNS = Number(process.env.COSIGNER_MODEL_RUNS ?? 8);

class World {
  site = site();
  /** Two engines on one state. */
  running = [];
  /** By origin: the last reply that a client received, with its `log` and the `floor` of later timestamps. */
  received = new Map();
  /** Every tree that was ever offered, so that a log can fork from any of them. */
  offered = new Map(ORIGINS.map((origin) => [origin, [tree(0, 'leaf', origin)]]));
  requests = [];
  copies = [];
  serial = 0;

  constructor(everySeconds, seen) {
    this.everySeconds = everySeconds;
    this.seen = seen;
  }

  async start() {
    const [{ signer: real }] = await openKeys(this.site.config());
    while (this.running.length < 2) {
      const store = faultyStore(sqliteStore(this.site.path('state.db')));
      const [signer, place] = [faultySigner(real), faultyStore(anchorFile(this.site.path('anchor.db')))];
      const parts = { store, place, keys: [new OwnKey(NAME, { signer })], everySeconds: this.everySeconds };
      const engine = await openWith(this.site, parts).catch((error) =>
        store.close().then(() => Promise.reject(error)),
      );
      this.running.push({ engine, store, signer, place });
    }
  }

  async stop(clean) {
    for (const { engine, store } of this.running.splice(0)) await (clean ? engine : store).close();
  }

  async send(pick, log, body) {
    const { engine } = this.running[pick % 2];
    const before = this.received.get(log.origin);
    this.requests.push([log, body]);
    const reply = await engine.addCheckpoint(body).catch((error) => error);
    if (reply instanceof Error) {
      expect(reply).toBeInstanceOf(CosignerError);
      this.seen.add(reply.code);
      return reply;
    }
    this.seen.add('signed');
    const last = this.received.get(log.origin);
    if (before) {
      expect(reply.size, 'the largest tree so far').toBeGreaterThanOrEqual(before.size);
      expect(reply.timestamp, 'a timestamp that never falls').toBeGreaterThanOrEqual(before.floor);
    }
    const size = last && last.size < log.size ? last.size : log.size;
    if (last) expect(log.hash(0n, size), 'no fork').toEqual(last.log.hash(0n, size));
    const read = (db) => db.prepare('SELECT size FROM heads WHERE origin = ?').pluck().get(log.origin);
    expect(this.site.sql(read), 'stored before the reply').toBeGreaterThanOrEqual(reply.size);
    if (!last || (last.size <= reply.size && last.floor <= reply.timestamp))
      this.received.set(log.origin, { ...reply, log, floor: reply.timestamp });
    return reply;
  }

  /** Grows `base`, and proves it from whatever size the witness claims, as an attacking log would. */
  async offer(pick, base, count = 1 + (pick % 3)) {
    const log = base.fork().append(...Array.from({ length: count }, () => `entry ${this.serial++}`));
    this.offered.get(log.origin).push(log);
    const reply = await this.send(pick, log, log.request(base.size));
    const retry = reply.code === 'conflict' && reply.size <= log.size;
    return retry ? this.send(pick, log, log.request(reply.size)) : reply;
  }

  /** An honest log continues the stored tree, which a failed request may have moved on. */
  async grow(pick, origin = ORIGINS[(pick >> 2) % 2]) {
    const { head } = await this.running[0].engine.state.read({ hash: originHash(origin) });
    const logs = this.offered.get(origin);
    const isStored = (log) => head && Buffer.from(log.hash()).equals(head.root);
    return this.offer(pick, logs.find(isStored) ?? logs[0]);
  }

  fork(pick) {
    const logs = this.offered.get(ORIGINS[(pick >> 2) % 2]);
    return this.offer(pick, logs[(pick >> 3) % logs.length]);
  }

  /** The logs attack before the operator has noticed anything, and again while they are held. */
  async comeBack() {
    const attack = async () => {
      for (const [first] of this.offered.values()) await this.offer(0, first, 1);
      for (const logs of this.offered.values()) for (const log of logs.slice(-5)) await this.offer(1, log);
    };
    if ((await outcome(this.start())) === 'ok') {
      this.seen.add('unnoticed');
      return attack();
    }
    this.seen.add('recovered');
    await outcome(this.site.init(true));
    expect(await outcome(this.start()), 'init mends nothing').not.toBe('ok');
    await this.site.accept();
    await this.start();
    await attack();
    if (await this.letGo()) return;
    // The copy holds a tree that no client received, and that the newest cosignature cannot vouch for.
    await this.stop(true);
    this.site.lose();
    await this.comeBack();
  }

  async letGo() {
    const { engine } = this.running[0];
    for (const origin of ORIGINS) {
      const last = this.received.get(origin);
      if (!last) await releaseLog(engine.state, origin, true);
      else if (
        !['raised', 'confirmed'].includes(await recoverFrom(engine, last.note).catch(({ code }) => code))
      )
        return false;
    }
    return true;
  }
}

const FAULTS = [
  ({ signer }, on) => (signer.fault = on && fails('unplugged')),
  ({ store }, on) => (store.faults.commit = on && fails('disk full')),
  ({ store }, on) => (store.faults.commit = on && failsAfter('fsync failed')),
  ({ place }, on) => (place.faults.add = on && fails('worn out')),
  ({ place }, on) => (place.faults.remove = on && failsAfter('pulled')),
];

const STEPS = {
  async grow(world, pick) {
    const reply = await world.grow(pick);
    if (reply instanceof Error) expect(reply.message, 'a healthy witness signs').toContain('the clock is');
  },
  fork: (world, pick) => world.fork(pick),
  race: (world, pick) => Promise.all([world.grow(pick), world.grow(pick ^ 1), world.fork(pick)]),
  replay: (world, pick) => world.send(pick, ...world.requests.at(-1 - (pick % world.requests.length))),
  async fault(world, pick) {
    const set = (on) => world.running.forEach((parts) => FAULTS[pick % FAULTS.length](parts, on));
    set(true);
    await world.grow(pick);
    set(false);
  },
  step: (world, pick) => world.site.clock.advance(((pick % 100) - 45) * 1000),
  async runAhead(world, pick) {
    const { clock, state } = world.site;
    clock.advance(86_400_000);
    await world.grow(pick);
    clock.advance(-86_400_000);
    await world.grow(pick);
    await state((opened) => resetClock(opened, clock));
    const now = BigInt(clock() / 1000);
    for (const last of world.received.values()) if (last.floor > now) last.floor = now;
  },
  async restart(world, pick) {
    await world.stop(pick % 2);
    await world.start();
  },
  async copy(world, pick) {
    const name = `copy-${world.serial++}.db`;
    await (pick % 3 ? world.site.rawCopy(name) : world.site.backUp(name));
    world.copies.push({ name, header: await world.site.header() });
  },
  async restore(world, pick) {
    // With a period, a crash would open the window that the threat model states.
    await world.stop(world.everySeconds > 0 || pick % 2);
    const { name, header } = world.copies.at(-1 - ((pick >> 1) % world.copies.length));
    world.site.restore(name);
    // So would going forward again, to a copy whose last commits no anchor has seen.
    const [{ progress, state }] = await world.site.records();
    if (state === header.identity.id && !isBehind(header.progress, progress))
      world.copies = world.copies.filter((copy) => !isBehind(header.progress, copy.header.progress));
    await world.comeBack();
  },
  async rollBack(world, pick) {
    await STEPS.copy(world, 1);
    await world.grow(pick);
    await STEPS.restore(world, 0);
  },
  async lose(world, pick) {
    await world.stop(pick % 2);
    if (pick & 2) world.site.lose();
    else {
      rmSync(world.site.path('anchor.db'));
      // Only the anchor knew which states had been abandoned.
      world.copies = [];
    }
    await world.comeBack();
    await STEPS.copy(world, pick);
  },
};

const names = fc.constantFrom(...Object.keys(STEPS), 'grow', 'grow', 'fault', 'copy', 'restore');
const steps = fc.array(fc.tuple(names, fc.noBias(fc.nat(1023))), { minLength: 25, maxLength: 25 });

test.each([0, 3600])(
  'the promises hold with an anchor that is written every %i s',
  async (everySeconds) => {
    const seen = new Set();
    const property = fc.asyncProperty(fc.noBias(steps), async (plan) => {
      const world = new World(everySeconds, seen);
      await world.site.init();
      await world.start();
      for (const [name, pick] of [['copy', 1], ['grow', 0], ...plan]) await STEPS[name](world, pick);
      world.site.clock.advance(2 * 86_400_000);
      for (const origin of ORIGINS) expect(await world.grow(0, origin)).toHaveProperty('signatures');
      await world.stop(true);
    });
    await fc.assert(property, { numRuns: RUNS, endOnFailure: true });
    expect([...seen].sort().join(' ')).toBe(
      'conflict held inconsistent recovered signed unavailable unnoticed',
    );
  },
  RUNS * 20_000,
);
