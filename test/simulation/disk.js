// A real memory store that remembers its changes, so that it can go back or be copied.

import { memoryStore } from './product.js';

export class Disk {
  /** Grows when clients must connect again. */
  generation = 0;
  /** Every note that it has ever held, also before it went back. */
  everHeld = new Set();
  /** What the other copy had when this one went back. */
  owed;

  constructor(name, changes = []) {
    this.name = name;
    this.#replay(changes);
  }

  /** Resolves as the store's `commit` and `repair` do. */
  async write(method, change) {
    const header = await this.store[method](change);
    if (header) this.#record({ method, change, header });
    return header;
  }

  /** Puts back an image, which is the list of the changes up to some moment. */
  putBack(image) {
    this.#replay(image);
  }

  /** Calls a method that only reads. A damaged head comes with a wrong root. */
  async query(method, argument) {
    const result = await this.store[method](argument);
    for (const head of method === 'heads' ? result : [result?.head]) {
      if (this.damaged.has(head?.origin)) head.root = head.root.map((byte) => byte ^ 1);
    }
    return result;
  }

  get identity() {
    return this.changes.at(-1)?.header.identity;
  }

  #replay(changes) {
    Object.assign(this, { store: memoryStore(), changes: [], heads: new Map(), damaged: new Set() });
    for (const entry of changes) {
      // A memory store has made the change by the time that it returns its promise.
      void this.store[entry.method](entry.change);
      this.#record(entry);
    }
  }

  #record(entry) {
    this.changes.push(entry);
    for (const head of entry.change.heads?.values() ?? []) {
      this.heads.set(head.origin, head);
      this.damaged.delete(head.origin);
      this.everHeld.add(head.note);
    }
  }
}
