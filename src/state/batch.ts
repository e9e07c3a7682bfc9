// Lets one task run at a time, and gathers the calls that arrive meanwhile so that they share a transaction.

export class Queue {
  #last: Promise<unknown> = Promise.resolve();

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.#last.then(task);
    this.#last = result.catch(() => undefined);
    return result;
  }
}

export class Batch<Input, Output> {
  readonly #queue: Queue;
  readonly #run: (inputs: Input[]) => Promise<Output[]>;
  readonly #gatherMs: number;
  #gatherUntil = 0;
  #waiting: { input: Input; resolve(output: Output): void; reject(error: unknown): void }[] = [];

  /** After a batch of several calls, the next one waits until `gatherMs` have passed. */
  constructor(queue: Queue, run: (inputs: Input[]) => Promise<Output[]>, gatherMs = 0) {
    this.#queue = queue;
    this.#run = run;
    this.#gatherMs = gatherMs;
  }

  add(input: Input): Promise<Output> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ input, resolve, reject }) > 1) return;
      const delay = this.#gatherUntil - performance.now();
      const flush = (): unknown => setImmediate(() => void this.flush());
      if (delay >= 1) setTimeout(flush, delay);
      else flush();
    });
  }

  flush(): Promise<void> {
    return this.#queue.run(async () => {
      const batch = this.#waiting.splice(0);
      if (batch.length === 0) return;
      try {
        const outputs = await this.#run(batch.map(({ input }) => input));
        this.#gatherUntil = batch.length > 1 ? performance.now() + this.#gatherMs : 0;
        outputs.forEach((output, index) => batch[index]?.resolve(output));
      } catch (error) {
        for (const call of batch) call.reject(error);
      }
    });
  }
}
