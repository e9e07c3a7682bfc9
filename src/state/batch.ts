// Lets one task run at a time, and gathers the calls that arrive meanwhile so that they share a transaction.

/** After a task has taken this long to fail, the next ones fail with it for a moment. Each would otherwise wait as long. */
const SLOW_MS = 4000;
const PAUSE_MS = 500;

export class Queue {
  #last: Promise<unknown> = Promise.resolve();
  #pause: { until: number; error: unknown } | undefined;

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.#last.then(() => this.#start(task));
    this.#last = result.catch(() => undefined);
    return result;
  }

  async #start<T>(task: () => Promise<T>): Promise<T> {
    const start = performance.now();
    if (this.#pause && start < this.#pause.until) throw this.#pause.error;
    try {
      return await task();
    } catch (error) {
      if (performance.now() - start > SLOW_MS) this.#pause = { until: performance.now() + PAUSE_MS, error };
      throw error;
    }
  }
}

interface Call<Input, Output> {
  readonly input: Input;
  resolve(output: Output): void;
  reject(error: unknown): void;
}

export class Batch<Input, Output> {
  readonly #queue: Queue;
  readonly #run: (inputs: Input[]) => Promise<Output[]>;
  readonly #gatherMs: number;
  #gatherUntil = 0;
  #waiting: Call<Input, Output>[] = [];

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

  async flush(): Promise<void> {
    let batch: Call<Input, Output>[] | undefined;
    try {
      await this.#queue.run(async () => {
        const calls = (batch = this.#waiting.splice(0));
        if (calls.length === 0) return;
        const outputs = await this.#run(calls.map(({ input }) => input));
        this.#gatherUntil = calls.length > 1 ? performance.now() + this.#gatherMs : 0;
        outputs.forEach((output, index) => calls[index]?.resolve(output));
      });
    } catch (error) {
      for (const call of batch ?? this.#waiting.splice(0)) call.reject(error);
    }
  }
}
