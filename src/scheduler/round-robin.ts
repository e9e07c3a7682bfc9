// A queue in which each owner, such as a log or a client, gets one task through before any owner gets a second.

interface Waiter {
  resolve(): void;
  reject(error: unknown): void;
}

export class RoundRobin {
  length = 0;
  /** The waiting tasks of each owner. The owner that is first in the map is served next. */
  readonly #queues = new Map<string, Set<Waiter>>();

  has(owner: string): boolean {
    return this.#queues.has(owner);
  }

  /** At most this many of those that wait now would go before a new task of this owner. */
  ahead(owner: string): number {
    const rounds = (this.#queues.get(owner)?.size ?? 0) + 1;
    return Math.min(this.length, rounds * this.#queues.size);
  }

  /** Adds a task to the queue, and resolves when `admitNext` reaches it. `signal` takes it out again. */
  join(owner: string, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const waiter: Waiter = { resolve, reject };
      this.#queues.set(owner, (this.#queues.get(owner) ?? new Set<Waiter>()).add(waiter));
      this.length++;
      signal?.addEventListener('abort', () => {
        this.#remove(owner, waiter);
        waiter.reject(signal.reason);
      });
    });
  }

  /** Lets the next task go on. Gives false if none is waiting. */
  admitNext(): boolean {
    const [next] = this.#queues;
    if (!next) return false;
    const [owner, queue] = next;
    const [waiter] = queue;
    this.#queues.delete(owner);
    this.#queues.set(owner, queue);
    this.#remove(owner, waiter as Waiter);
    waiter?.resolve();
    return true;
  }

  /** Empties the queue. Each waiting task gets an error of its own. */
  refuseAll(refusal: () => Error): void {
    for (const queue of this.#queues.values()) for (const waiter of queue) waiter.reject(refusal());
    this.#queues.clear();
    this.length = 0;
  }

  #remove(owner: string, waiter: Waiter): void {
    const queue = this.#queues.get(owner);
    if (queue?.delete(waiter)) this.length--;
    if (queue?.size === 0) this.#queues.delete(owner);
  }
}
