// The proven bundles of one log that wait to be stored. All its uploads share the queue, so a bundle that many send is
// kept once. Bundles gather while a write is under way, and the next write takes them all.

import type { Bundle } from './bundle.ts';

/** With this much waiting, an upload reads no further until it has been stored. */
const FULL_BYTES = 2 * 1024 * 1024;

export class WriteQueue {
  readonly #write: (bundles: Bundle[]) => Promise<void>;
  #waiting: Bundle[] = [];
  #bytes = 0;
  #nextWrite: Promise<void> | undefined;
  #lastWrite: Promise<unknown> = Promise.resolve();

  constructor(write: (bundles: Bundle[]) => Promise<void>) {
    this.#write = write;
  }

  get isFull(): boolean {
    return this.#bytes >= FULL_BYTES;
  }

  /** Settles with the write that takes this bundle, or a later one. What was stored must be read from the storage. */
  add(bundle: Bundle): Promise<void> {
    if (bundle.end > (this.#waiting.at(-1)?.end ?? 0n)) {
      this.#waiting.push(bundle);
      this.#bytes += bundle.bytes.length + bundle.leaves.length;
    }
    if (this.#nextWrite) return this.#nextWrite;
    this.#nextWrite = this.#lastWrite.then(() => {
      this.#nextWrite = undefined;
      this.#bytes = 0;
      return this.#write(this.#waiting.splice(0));
    });
    this.#lastWrite = this.#nextWrite.catch(() => undefined);
    return this.#nextWrite;
  }
}
