// Batches concurrent calls, so that the SQLite store can answer many in one transaction.

/** Gathers calls, and answers them all with one run. It is for work that blocks, and that is cheaper in bulk. */
export class Batch<Input, Output> {
  readonly #run: (inputs: Input[]) => Output[];
  readonly #delayMs: () => number;
  #waiting: { input: Input; resolve(output: Output): void; reject(error: unknown): void }[] = [];

  /** Without a delay, a batch holds the calls made in one iteration of the event loop. */
  constructor(run: (inputs: Input[]) => Output[], delayMs = () => 0) {
    this.#run = run;
    this.#delayMs = delayMs;
  }

  add(input: Input): Promise<Output> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ input, resolve, reject }) > 1) return;
      const delay = this.#delayMs();
      if (delay >= 1) setTimeout(() => setImmediate(() => this.flush()), delay);
      else setImmediate(() => this.flush());
    });
  }

  flush(): void {
    const batch = this.#waiting;
    if (batch.length === 0) return;
    this.#waiting = [];
    try {
      this.#run(batch.map(({ input }) => input)).forEach((output, index) => batch[index]?.resolve(output));
    } catch (error) {
      for (const call of batch) call.reject(error);
    }
  }
}
