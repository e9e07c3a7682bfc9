// Lets a test make, read or damage a SQLite file behind the product's back.

import { DatabaseSync } from '@photostructure/sqlite';

/** It has the API of `node:sqlite`, with calls that can be chained. A missing file is created. */
export class Database extends DatabaseSync {
  constructor(path, options) {
    super(path, { timeout: 5000, ...options });
    this.name = path;
  }

  exec(script) {
    super.exec(script);
    return this;
  }

  close() {
    if (this.isOpen) super.close();
    return this;
  }
}
