// Who gets the signers' time. Only a log can grow its tree, while anyone can replay a checkpoint or ask for a
// subtree. So growth goes straight to the signers, and the rest wait in a lane that lets one through at a time.

import { CosignerError } from '../errors.ts';
import type { Clock } from './clock.ts';
import { Pace } from './pace.ts';
import { Rota } from './rota.ts';

/** Each queue is full at this expected wait, or at this length. */
export const MAX_WAIT_MS = 10_000;
const MAX_QUEUED = 1024;

type Kind = 'repeat' | 'subtree';
const OTHER = { repeat: 'subtree', subtree: 'repeat' } as const;

export class Schedule {
  readonly #growth: Pace;
  readonly #lane: Pace;
  /** The kinds alternate. Subtree requests never run out, and would otherwise keep an idle log from its repeat. */
  readonly #waiting = { repeat: new Rota(), subtree: new Rota() };
  #inLane: Kind | undefined;

  constructor(clock: Clock) {
    this.#growth = new Pace(clock);
    this.#lane = new Pace(clock);
  }

  get depth(): Record<'growth' | Kind, number> {
    const of = (kind: Kind): number => this.#waiting[kind].length + Number(this.#inLane === kind);
    return { growth: this.#growth.running, repeat: of('repeat'), subtree: of('subtree') };
  }

  /** An origin has one such task at a time, since each holds its turn. */
  first<T>(task: () => Promise<T>): Promise<T> {
    const { running, each } = this.#growth;
    if (running >= MAX_QUEUED || running * each > MAX_WAIT_MS) throw busy();
    return this.#growth.run(task);
  }

  /** How long a new task would wait in the lane, in milliseconds. */
  wait(kind: Kind, origin: string): number {
    if (!this.#inLane) return 0;
    const rota = this.#waiting[kind];
    // A crowd of one origin's tasks must not shut out the others.
    if (rota.length >= (rota.has(origin) ? MAX_QUEUED : 2 * MAX_QUEUED)) return Infinity;
    const slots = rota.ahead(origin) + 1;
    return (slots + Math.min(slots, this.#waiting[OTHER[kind]].length)) * this.#lane.each;
  }

  async later<T>(kind: Kind, origin: string, task: () => Promise<T>): Promise<T> {
    if (this.wait(kind, origin) > MAX_WAIT_MS) throw busy();
    if (this.#inLane) await this.#waiting[kind].join(origin);
    this.#inLane = kind;
    try {
      return await this.#lane.run(task);
    } finally {
      this.#inLane = [OTHER[kind], kind].find((next) => this.#waiting[next].admitNext());
    }
  }
}

function busy(): CosignerError {
  return new CosignerError('busy', 'the signer has too much to do', { retryAfter: MAX_WAIT_MS / 1000 });
}
