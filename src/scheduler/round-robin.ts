// A queue in which each origin gets one task through before any origin gets a second.

interface Waiter {
  resolve(): void;
  reject(error: Error): void;
}

export class RoundRobin {
  length = 0;
  /** The waiting tasks of each origin. The origin that is first in the map is served next. */
  readonly #queues = new Map<string, Waiter[]>();

  has(origin: string): boolean {
    return this.#queues.has(origin);
  }

  /** At most this many of those that wait now would go before a new task of this origin. */
  ahead(origin: string): number {
    const rounds = (this.#queues.get(origin)?.length ?? 0) + 1;
    return Math.min(this.length, rounds * this.#queues.size);
  }

  /** Adds a task to the queue, and resolves when `admitNext` reaches it. */
  join(origin: string): Promise<void> {
    const queue = this.#queues.get(origin) ?? [];
    this.#queues.set(origin, queue);
    this.length++;
    return new Promise((resolve, reject) => queue.push({ resolve, reject }));
  }

  /** Lets the next task go on. Gives false if none is waiting. */
  admitNext(): boolean {
    const [next] = this.#queues;
    if (!next) return false;
    const [origin, queue] = next;
    queue.shift()?.resolve();
    this.length--;
    this.#queues.delete(origin);
    if (queue.length > 0) this.#queues.set(origin, queue);
    return true;
  }

  /** Empties the queue. Each waiting task gets an error of its own. */
  refuseAll(refusal: () => Error): void {
    for (const queue of this.#queues.values()) for (const waiter of queue) waiter.reject(refusal());
    this.#queues.clear();
    this.length = 0;
  }
}
