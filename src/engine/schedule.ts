// Who gets the signers' time. Only a log can grow its tree, while anyone can replay a checkpoint or ask for a
// subtree. So growth goes straight to the signers, and the rest wait in a lane that lets one through at a time.

import { CosignerError } from '../errors.ts';
import type { Clock } from './clock.ts';
import { Pace } from './pace.ts';

/** Each queue is full at this expected wait, or at this length. */
export const MAX_WAIT_MS = 10_000;
const MAX_QUEUED = 1024;

export class Schedule {
  readonly #growth: Pace;
  readonly #lane: Pace;
  /** By origin, in the order in which they are served. */
  readonly #waiting = new Map<string, (() => void)[]>();
  #queued = 0;
  #occupied = false;

  constructor(clock: Clock) {
    this.#growth = new Pace(clock);
    this.#lane = new Pace(clock);
  }

  get depth(): { growth: number; repeat: number } {
    return { growth: this.#growth.running, repeat: this.#queued + Number(this.#occupied) };
  }

  /** An origin has one such task at a time, since each holds its turn. */
  first<T>(task: () => Promise<T>): Promise<T> {
    const { running, each } = this.#growth;
    if (running >= MAX_QUEUED || running * each > MAX_WAIT_MS) throw busy();
    return this.#growth.run(task);
  }

  /** How long a task for this origin would wait in the lane, in milliseconds. */
  wait(origin: string): number {
    if (!this.#occupied) return 0;
    const rounds = (this.#waiting.get(origin)?.length ?? 0) + 1;
    // A crowd of one origin's tasks must not shut out the others.
    if (this.#queued >= MAX_QUEUED && (rounds > 1 || this.#queued >= 2 * MAX_QUEUED)) return Infinity;
    return (Math.min(this.#queued, rounds * this.#waiting.size) + 1) * this.#lane.each;
  }

  /** Origins take turns in the lane. */
  async later<T>(origin: string, task: () => Promise<T>): Promise<T> {
    if (this.wait(origin) > MAX_WAIT_MS) throw busy();
    if (this.#occupied) {
      const queue = this.#waiting.get(origin) ?? [];
      this.#waiting.set(origin, queue);
      this.#queued++;
      await new Promise<void>((resolve) => queue.push(resolve));
    }
    this.#occupied = true;
    try {
      return await this.#lane.run(task);
    } finally {
      this.#admitNext();
    }
  }

  #admitNext(): void {
    const [next] = this.#waiting;
    this.#occupied = next !== undefined;
    if (!next) return;
    const [origin, queue] = next;
    queue.shift()?.();
    this.#queued--;
    this.#waiting.delete(origin);
    if (queue.length > 0) this.#waiting.set(origin, queue);
  }
}

function busy(): CosignerError {
  return new CosignerError('busy', 'the signer has too much to do', { retryAfter: MAX_WAIT_MS / 1000 });
}
