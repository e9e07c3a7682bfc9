// The only source of order and of time. Each call to a store, the anchor or a signer waits here for its turn.

import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';

export class Scheduler {
  now = Date.UTC(2030, 0, 1);
  steps = 0;
  #random;
  #events = [];
  #timers = new Set();

  constructor(random) {
    this.#random = random;
  }

  get isIdle() {
    return this.#events.length === 0;
  }

  /** Most events come soon. A few, and more of the writes, stall for as long as several whole requests take. */
  later(event, isWrite = false) {
    const delay = this.#random(this.#random(isWrite ? 6 : 30) === 0 ? 400 : 6);
    this.#events.push({ due: this.steps + delay, event });
  }

  /** Runs one event, and all the code that waits for it. Gives false if there was none. */
  async step() {
    if (this.isIdle) await new Promise(setImmediate);
    if (this.isIdle) return false;
    const next = this.#events.reduce((a, b) => (b.due < a.due ? b : a));
    this.#events.splice(this.#events.indexOf(next), 1);
    this.steps++;
    await next.event();
    await new Promise(setImmediate);
    return true;
  }

  advance(milliseconds) {
    this.now += milliseconds;
    for (const timer of [...this.#timers].filter(({ due }) => due <= this.now)) {
      this.#timers.delete(timer);
      timer.callback();
    }
  }

  /** Takes over the timers, the random ids and the thread pool while `action` runs. */
  async control(action) {
    const { setTimeout, clearTimeout } = globalThis;
    const { randomBytes, verify } = crypto;
    globalThis.setTimeout = (callback, delay) => {
      const timer = { callback, due: this.now + delay, unref: () => timer };
      if (delay > 0) this.#timers.add(timer);
      else this.later(() => timer.isCleared || callback());
      return timer;
    };
    globalThis.clearTimeout = (timer) => {
      if (timer) timer.isCleared = true;
      this.#timers.delete(timer);
    };
    crypto.randomBytes = (length) => Buffer.from(Array.from({ length }, () => this.#random(256)));
    crypto.verify = (algorithm, data, key, signature, callback) => {
      const isValid = verify(algorithm, data, key, signature);
      return callback ? this.later(() => callback(null, isValid)) : isValid;
    };
    syncBuiltinESMExports();
    try {
      return await action();
    } finally {
      Object.assign(globalThis, { setTimeout, clearTimeout });
      Object.assign(crypto, { randomBytes, verify });
      syncBuiltinESMExports();
    }
  }
}
