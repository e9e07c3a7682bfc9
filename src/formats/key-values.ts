// This file reads the ASCII format of Sigsum (sigsum.org). Each line is `key=value`, the keys come in a fixed
// order, and empty lines separate the sections.

import { malformed } from '../errors.ts';
import { lines, quote } from './text.ts';

/** Reads Sigsum's `key=value` lines, in order. A value is fields with one space between them. */
export class KeyValues {
  readonly #lines: readonly string[];
  #next = 0;

  /** The input must have passed `signedText`. */
  constructor(text: string) {
    this.#lines = lines(text);
  }

  fields(key: string, count: number): string[] {
    if (!this.#has(key)) throw this.#unexpected(`"${key}="`);
    const fields = (this.#lines[this.#next++] ?? '').slice(key.length + 1).split(' ');
    if (fields.length !== count)
      throw malformed(`line ${this.#next}: "${key}" must have ${count} fields, not ${fields.length}`);
    return fields;
  }

  value(key: string): string {
    return this.fields(key, 1).join();
  }

  repeated(key: string, count: number, limit: number): string[][] {
    const all: string[][] = [];
    while (this.#has(key)) {
      if (all.push(this.fields(key, count)) > limit)
        throw malformed(`there are more than ${limit} "${key}" lines`);
    }
    return all;
  }

  emptyLine(): void {
    if (this.#lines[this.#next] !== '') throw this.#unexpected('an empty line');
    this.#next++;
  }

  end(): void {
    if (this.#next < this.#lines.length) throw this.#unexpected('the end');
  }

  #has(key: string): boolean {
    return this.#lines[this.#next]?.startsWith(`${key}=`) ?? false;
  }

  #unexpected(wanted: string): Error {
    const line = this.#lines[this.#next];
    return malformed(
      `line ${this.#next + 1}: expected ${wanted}, but found ${line === undefined ? 'the end' : quote(line)}`,
    );
  }
}
