// Who gets the signers next. This can delay a task or refuse it, and knows nothing of what the task signs.
//
// Only a log can grow its tree, while anyone can replay a checkpoint or ask for a subtree. So growth has priority and
// goes straight to the signers. The other requests wait in a queue, from which one at a time is let through.
//
// When a signer misses its deadline, every task that is waiting fails with it. A task that comes later tries the signer
// again, so service resumes by itself.

import { SignerTimeout } from '../../signers/signer.ts';
import { CosignerError } from '../errors.ts';
import { RoundRobin } from './round-robin.ts';
import { ServiceTime } from './service-time.ts';

/** A queue is full once a new task would wait this long, or once it has this many tasks. */
export const MAX_WAIT_MS = 10_000;
const MAX_QUEUED = 1024;

type Kind = 'repeat' | 'subtree';
const OTHER = { repeat: 'subtree', subtree: 'repeat' } as const;

export class SignerQueue {
  readonly #priority: ServiceTime;
  readonly #queued: ServiceTime;
  /** The two kinds alternate, because a flood of subtree requests would otherwise keep an idle log from its repeat. */
  readonly #waiting = { repeat: new RoundRobin(), subtree: new RoundRobin() };
  /** The kind of the one queued task that is running. */
  #running: Kind | undefined;
  #lastTimeout: SignerTimeout | undefined;

  constructor(clock: () => number) {
    this.#priority = new ServiceTime(clock);
    this.#queued = new ServiceTime(clock);
  }

  /** How many tasks of each kind are waiting or running. */
  get depth(): Record<'growth' | Kind, number> {
    const of = (kind: Kind): number => this.#waiting[kind].length + Number(this.#running === kind);
    return { growth: this.#priority.running, repeat: of('repeat'), subtree: of('subtree') };
  }

  /** For a task that waits outside this queue. The function that it gives throws if a signer has timed out since. */
  watchForTimeout(): () => void {
    const before = this.#lastTimeout;
    return () => {
      if (this.#lastTimeout !== before) throw timedOut(this.#lastTimeout);
    };
  }

  /** Runs a task at once, unless too many are running. The caller's lock allows each log one such task at a time. */
  runWithPriority<T>(task: () => Promise<T>): Promise<T> {
    const { running, averageMs } = this.#priority;
    if (running >= MAX_QUEUED || running * averageMs > MAX_WAIT_MS) throw busy();
    return this.#run(this.#priority, task);
  }

  /** How long a new task would wait in the queue, in milliseconds. */
  expectedWait(kind: Kind, origin: string): number {
    if (!this.#running) return 0;
    const queue = this.#waiting[kind];
    // An origin with no waiting task gets more room, so that a flood for one origin cannot shut out the others.
    if (queue.length >= (queue.has(origin) ? MAX_QUEUED : 2 * MAX_QUEUED)) return Infinity;
    const slots = queue.ahead(origin) + 1;
    return (slots + Math.min(slots, this.#waiting[OTHER[kind]].length)) * this.#queued.averageMs;
  }

  /** Runs a task once it reaches the front of the queue, or refuses it if the wait would be too long. */
  async enqueue<T>(kind: Kind, origin: string, task: () => Promise<T>): Promise<T> {
    if (this.expectedWait(kind, origin) > MAX_WAIT_MS) throw busy();
    if (this.#running) await this.#waiting[kind].join(origin);
    this.#running = kind;
    try {
      return await this.#run(this.#queued, task);
    } finally {
      this.#running = [OTHER[kind], kind].find((next) => this.#waiting[next].admitNext());
    }
  }

  async #run<T>(serviceTime: ServiceTime, task: () => Promise<T>): Promise<T> {
    try {
      return await serviceTime.measure(task);
    } catch (error) {
      const cause = error instanceof CosignerError ? error.cause : undefined;
      if (cause instanceof SignerTimeout) {
        this.#lastTimeout = cause;
        for (const queue of Object.values(this.#waiting)) queue.refuseAll(() => timedOut(cause));
      }
      throw error;
    }
  }
}

function timedOut(cause: unknown): CosignerError {
  return new CosignerError('unavailable', 'a signer stopped answering while this request waited', { cause });
}

function busy(): CosignerError {
  return new CosignerError('busy', 'the signer has too much to do', { retryAfter: MAX_WAIT_MS / 1000 });
}
