// A lock for each key, such as the hash of a log's origin.

/** Runs the tasks of one key one after another, in order of arrival. Keys do not wait for each other. */
export class KeyedLock {
  readonly #waiting = new Map<string, (() => void)[]>();

  isLocked(key: string): boolean {
    return this.#waiting.has(key);
  }

  async run<T>(key: string, task: () => Promise<T>): Promise<T> {
    const queue = this.#waiting.get(key) ?? [];
    if (this.#waiting.has(key)) await new Promise<void>((resolve) => queue.push(resolve));
    else this.#waiting.set(key, queue);
    try {
      return await task();
    } finally {
      const next = queue.shift();
      if (next) next();
      else this.#waiting.delete(key);
    }
  }
}
