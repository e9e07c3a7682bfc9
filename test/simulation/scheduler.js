// The only source of order and of time. Each call to a store, the anchor or a signer waits here for its turn.

import crypto from 'node:crypto';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import timers from 'node:timers/promises';

const { setImmediate } = globalThis;
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];

/** The process whose code runs now. One event runs at a time, with all that waits for it. */
export let current;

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

  isBusy(process) {
    return this.#events.some((event) => event.process === process);
  }

  /** Most events come soon. A few, and more of the writes, stall for as long as several whole requests take. */
  later(process, run, isWrite = false) {
    const delay = this.#random(this.#random(isWrite ? 6 : 40) === 0 ? 400 : 6);
    this.#events.push({ due: this.steps + delay, process, run });
  }

  /** Runs one event, and all the code that waits for it. Gives its process. */
  async step() {
    const next = this.#events.reduce((a, b) => (b.due < a.due ? b : a));
    this.#events.splice(this.#events.indexOf(next), 1);
    this.steps++;
    current = next.process;
    await next.run();
    await new Promise(setImmediate);
    return next.process;
  }

  advance(milliseconds) {
    this.now += milliseconds;
    for (const timer of this.#timers) if (timer.due <= this.now) this.#fire(timer);
  }

  /** Takes over the clock, the timers, the random ids, the thread pool and the output while `action` runs. */
  async control(print, action) {
    const { verify } = crypto;
    const setTimeout = (callback, delay = 0) => {
      const timer = { callback, process: current, due: this.now + delay, unref: () => timer };
      if (delay > 0) this.#timers.add(timer);
      else this.#fire(timer);
      return timer;
    };
    const replacements = [
      [globalThis, 'setTimeout', setTimeout],
      [globalThis, 'setImmediate', (callback) => setTimeout(callback)],
      [globalThis, 'clearTimeout', (timer) => timer && (timer.callback = undefined)],
      [timers, 'setTimeout', async (delay) => this.advance(delay)],
      [timers, 'setImmediate', () => new Promise((resolve) => setTimeout(resolve))],
      [Date, 'now', () => this.now - (current?.lag ?? 0)],
      [crypto, 'randomBytes', (length) => Buffer.from(Array.from({ length }, () => this.#random(256)))],
      [
        crypto,
        'verify',
        (algorithm, data, key, signature, callback) => {
          const isValid = verify(algorithm, data, key, signature);
          return callback ? setTimeout(() => callback(null, isValid)) : isValid;
        },
      ],
      [fs, 'fsyncSync', () => {}],
      // No row is ever changed in place, and the memory store's copies would take a third of the time.
      [globalThis, 'structuredClone', (value) => value],
      [process.stdout, 'write', print],
      [process.stderr, 'write', print],
    ];
    const originals = replacements.map(([object, name]) => [object, name, object[name]]);
    const listeners = SIGNALS.flatMap((signal) => process.listeners(signal));
    install(replacements);
    try {
      return await action();
    } finally {
      install(originals);
      // A command that was killed has left its handlers behind.
      for (const signal of SIGNALS)
        for (const each of process.listeners(signal))
          if (!listeners.includes(each)) process.off(signal, each);
    }
  }

  #fire(timer) {
    this.#timers.delete(timer);
    if (timer.callback && timer.process.isAlive)
      this.later(timer.process, () => timer.process.isAlive && void timer.callback?.());
  }
}

function install(replacements) {
  for (const [object, name, value] of replacements) object[name] = value;
  syncBuiltinESMExports();
}
