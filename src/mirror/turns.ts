// Shares a mirror among its clients. Anyone can send the requests that a CA sends, and a 429 counts against the mirror.
// So a flood is not refused, but waits on its own connections while the clients take turns.

import type { IncomingMessage } from 'node:http';
import { setImmediate as nextIteration } from 'node:timers/promises';
import { malformed } from '../errors.ts';
import { RoundRobin } from '../scheduler/round-robin.ts';
import { clientOf } from '../server/client-address.ts';
import type { Admit } from '../server/handler.ts';

/** So few POST requests never fill the signer's queue. A GET mostly waits for the storage. */
const AT_ONCE = { POST: 4, GET: 32 };

export class Turns {
  #free: number;
  readonly #waiting = new RoundRobin();

  constructor(atOnce: number) {
    this.#free = atOnce;
  }

  /** Runs `task` in its client's turn, unless the connection closes first. A client has one turn for each `lane`. */
  async take<T>(request: IncomingMessage, task: () => T | Promise<T>, lane = ''): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await this.#wait(request, lane);
    try {
      // Tasks that wait for nothing would otherwise all run before the process reads any socket or file again.
      await nextIteration();
      return await task();
    } finally {
      if (!this.#waiting.admitNext()) this.#free++;
    }
  }

  async #wait(request: IncomingMessage, lane: string): Promise<void> {
    const { socket } = request;
    const closed = new AbortController();
    const leave = (): void => closed.abort(malformed('the connection was closed before its turn'));
    if (socket.destroyed) leave();
    socket.on('close', leave);
    try {
      await this.#waiting.join(`${clientOf(request)} ${lane}`, closed.signal);
    } finally {
      socket.off('close', leave);
    }
  }
}

/** Each route has turns of its own, so that a slow signer or storage holds up only those that need it. */
export function admitInTurns(): Admit {
  const byRoute = new Map<string | undefined, Turns>();
  return (request, route, answer) => {
    const turns = byRoute.get(route?.name) ?? new Turns(AT_ONCE[route?.method ?? 'GET']);
    byRoute.set(route?.name, turns);
    return turns.take(request, answer);
  };
}
