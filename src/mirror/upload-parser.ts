// Reads the body of an add-entries request (c2sp.org/tlog-mirror) as it arrives. Integers are big-endian.
//
//   the header:    origin (1 + n bytes), start (8), end (8), ticket (2 + n)
//   each package:  its entries (2 + n each), the number of hashes (1), the hashes of its proof (32 each)

import { isUtf8 } from 'node:buffer';
import { malformed } from '../errors.ts';
import { splitHashes } from '../merkle/tree.ts';

const MAX_PROOF_HASHES = 63;

export interface UploadHeader {
  readonly origin: string;
  readonly start: bigint;
  readonly end: bigint;
}

export interface EntryPackage {
  readonly entries: Buffer;
  readonly proof: Uint8Array[];
}

export class UploadParser {
  readonly #read: (held: number) => Promise<Buffer | undefined>;
  /** What has arrived and has not been parsed is the first `#length` bytes of this. */
  #buffer = Buffer.alloc(0);
  #length = 0;

  /** `read` gives the next chunk, or undefined at the end. It is told how many bytes wait for that chunk. */
  constructor(read: (held: number) => Promise<Buffer | undefined>) {
    this.#read = read;
  }

  async header(): Promise<UploadHeader> {
    const need = async (length: number): Promise<void> => {
      if (!(await this.#fill(length))) throw malformed("the upload's header is cut short");
    };
    await need(2);
    // The draft of July 2026 gave the origin's length two bytes. An origin has 1 to 255, so the first of those is zero.
    const from = this.#buffer[0] === 0 ? 2 : 1;
    const to = from + this.#buffer.readUInt8(from - 1);
    await need(to + 18);
    const length = to + 18 + this.#buffer.readUInt16BE(to + 16);
    await need(length);
    const bytes = this.#take(length);
    const [start, end] = [bytes.readBigUInt64BE(to), bytes.readBigUInt64BE(to + 8)];
    if (from === to || !isUtf8(bytes.subarray(from, to)))
      throw malformed('the origin is empty, or not UTF-8');
    if (start > end) throw malformed(`the upload starts at ${start}, after its end ${end}`);
    return { origin: bytes.toString('utf8', from, to), start, end };
  }

  /** Reads a package of `count` entries. Gives undefined if the body ends before it is whole. */
  async package(count: number): Promise<EntryPackage | undefined> {
    let at = 0;
    for (let entry = 0; entry < count; entry++) {
      if (at + 2 > this.#length && !(await this.#fill(at + 2))) return undefined;
      at += 2 + this.#buffer.readUInt16BE(at);
    }
    if (!(await this.#fill(at + 1))) return undefined;
    const hashes = this.#buffer.readUInt8(at);
    if (hashes > MAX_PROOF_HASHES)
      throw malformed(`a proof has at most ${MAX_PROOF_HASHES} hashes, not ${hashes}`);
    if (!(await this.#fill(at + 1 + 32 * hashes))) return undefined;
    const bytes = this.#take(at + 1 + 32 * hashes);
    return { entries: bytes.subarray(0, at), proof: splitHashes(bytes.subarray(at + 1)) };
  }

  async #fill(length: number): Promise<boolean> {
    while (this.#length < length) {
      const chunk = await this.#read(this.#length);
      if (!chunk) return false;
      if (this.#length + chunk.length > this.#buffer.length) {
        const larger = Buffer.allocUnsafe(2 * (this.#length + chunk.length));
        this.#buffer.copy(larger, 0, 0, this.#length);
        this.#buffer = larger;
      }
      this.#length += chunk.copy(this.#buffer, this.#length);
    }
    return true;
  }

  #take(length: number): Buffer {
    const taken = this.#buffer.subarray(0, length);
    this.#buffer = this.#buffer.subarray(length);
    this.#length -= length;
    return taken;
  }
}
