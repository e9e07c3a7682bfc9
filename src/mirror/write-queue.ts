// The proven bundles of one log that wait to be stored. All its uploads share the queue, so a bundle that many send is
// kept once. Bundles gather while a write is under way, and the next write takes them all.

import type { Bundle } from './bundle.ts';

/** With this much waiting, an upload reads no further until a write has taken it. */
const FULL_BYTES = 2 * 1024 * 1024;

export class WriteQueue {
  readonly #write: (bundles: Bundle[]) => Promise<void>;
  #waiting: Bundle[] = [];
  #bytes = 0;
  #nextWrite: Promise<void> | undefined;
  /** Resolves when the next write begins. */
  #taken: Promise<unknown> | undefined;
  #lastWrite: Promise<unknown> = Promise.resolve();

  constructor(write: (bundles: Bundle[]) => Promise<void>) {
    this.#write = write;
  }

  /** Resolves once more bundles may be added. They are then proven while the last ones are written. */
  async hasRoom(): Promise<void> {
    if (this.#bytes >= FULL_BYTES) await this.#taken;
  }

  /** Settles with the write that takes this bundle, or a later one. What was stored must be read from the storage. */
  add(bundle: Bundle): Promise<void> {
    if (bundle.end > (this.#waiting.at(-1)?.end ?? 0n)) {
      this.#waiting.push(bundle);
      this.#bytes += bundle.bytes.length + bundle.leaves.length;
    }
    if (this.#nextWrite) return this.#nextWrite;
    this.#taken = this.#lastWrite;
    this.#nextWrite = this.#lastWrite.then(() => {
      this.#nextWrite = undefined;
      this.#bytes = 0;
      return this.#write(this.#waiting.splice(0));
    });
    this.#lastWrite = this.#nextWrite.catch(() => undefined);
    return this.#nextWrite;
  }
}
