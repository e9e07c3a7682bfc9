// The file that `init` keeps beside the config while it works, so that one which fails can be run again.
//
// It lists the keys that were generated and that no state knows yet. Without it, the next `init` would have to take
// them for keys that may have signed elsewhere. Losing the file is therefore safe, and an error in writing it is ignored.

import { appendFileSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import type { Signer } from '../../signers/signer.ts';
import type { Config } from '../config/load.ts';
import { readFileUpTo } from '../files.ts';
import { fingerprint } from '../formats/vkey.ts';

const MAX_BYTES = 1024 * 1024;

export class UnfinishedInit {
  readonly #path: string;

  constructor({ file }: Pick<Config, 'file'>) {
    this.#path = `${file}.unfinished`;
  }

  get exists(): boolean {
    return existsSync(this.#path);
  }

  /** Marks the start of the work, and lists the keys that it has generated. */
  note(...generated: Signer[]): void {
    const lines = generated.map(({ publicKey }) => `${fingerprint(publicKey)}\n`).join('');
    attempt(() => appendFileSync(this.#path, lines, { mode: 0o600, flush: true }));
  }

  hasGenerated({ publicKey }: Signer): boolean {
    return this.exists && readFileUpTo(this.#path, MAX_BYTES).includes(fingerprint(publicKey));
  }

  /** From now on the state says which keys have signed. */
  forgetKeys(): void {
    if (this.exists) attempt(() => writeFileSync(this.#path, '', { flush: true }));
  }

  remove(): void {
    attempt(() => rmSync(this.#path, { force: true }));
  }
}

function attempt(action: () => void): void {
  try {
    action();
  } catch {
    // The config's folder may be read-only.
  }
}
