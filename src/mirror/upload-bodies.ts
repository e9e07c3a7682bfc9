// Reads the bodies of uploads within limits on time and memory. Anyone can send one, and nothing in it is known to be
// the log's until a whole package has arrived.
//
// A body that passes a limit simply ends there. The client is then told how far it got, and can go on from there.

import type { IncomingMessage } from 'node:http';
import { finished, PassThrough, type Readable, type Transform } from 'node:stream';
import { constants, createGunzip } from 'node:zlib';
import { malformed } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { Turns } from './turns.ts';
import { UploadParser } from './upload-parser.ts';

export const LIMITS = {
  /** For the whole of one body, and for a pause in it. */
  uploadMs: 30_000,
  pauseMs: 5_000,
  /** For the unfinished packages of all uploads together. The largest possible package has 16 MiB. */
  heldBytes: 64 * 1024 * 1024,
};

/** A client's uploads that hold more than this of one package share one turn, so gzip bombs do not delay the rest. */
const LARGE_BYTES = 128 * 1024;

interface Open {
  readonly body: Readable;
  held: number;
  /** When it began to wait for the package that it holds a part of. */
  since: number;
}

export class UploadBodies {
  readonly #limits: typeof LIMITS;
  readonly #open = new Set<Open>();
  #held = 0;
  /** Each chunk waits for a turn, which bounds the unpacking and hashing that a flood can put ahead of the CA's. */
  readonly #turns = new Turns(1);

  constructor(limits = LIMITS) {
    this.#limits = limits;
  }

  /** The body is unpacked only as fast as `use` reads it, and no further. */
  async read<T>(request: IncomingMessage, use: (upload: UploadParser) => Promise<T>): Promise<T> {
    const body = request.pipe(
      await this.#turns.take(request, () => decoderFor(request.headers['content-encoding'])),
    );
    const chunks = body[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
    const open = { body, held: 0, since: performance.now() };
    const end = (): void => void body.destroy();
    body.on('error', () => undefined);
    finished(request, (error) => error && end());
    const deadline = setTimeout(end, this.#limits.uploadMs);
    this.#open.add(open);
    const next = async (held: number): Promise<Buffer | undefined> => {
      this.#hold(open, held);
      const pause = setTimeout(end, this.#limits.pauseMs);
      const chunk = await chunks.next().catch(() => undefined);
      clearTimeout(pause);
      return this.#turns.take(request, () => chunk?.value, held > LARGE_BYTES ? 'large' : '');
    };
    try {
      return await use(new UploadParser(next));
    } finally {
      clearTimeout(deadline);
      this.#end(open);
      request.unpipe();
    }
  }

  /** Makes room by ending the upload that has held the most for the longest. A log's own packages arrive quickly. */
  #hold(open: Open, held: number): void {
    if (!this.#open.has(open)) return;
    const now = performance.now();
    if (held <= open.held) open.since = now;
    this.#held += held - open.held;
    open.held = held;
    const cost = (each: Open): number => each.held * (1 + now - each.since);
    while (this.#held > this.#limits.heldBytes)
      this.#end([...this.#open].reduce((worst, each) => (cost(each) > cost(worst) ? each : worst)));
  }

  #end(open: Open): void {
    if (this.#open.delete(open)) this.#held -= open.held;
    open.body.destroy();
  }
}

function decoderFor(encoding = 'identity'): Transform {
  // A stream that is cut short still gives the packages that it holds.
  if (/^(?:x-)?gzip$/i.test(encoding))
    return createGunzip({ finishFlush: constants.Z_SYNC_FLUSH, chunkSize: 131_072 });
  if (/^identity$/i.test(encoding)) return new PassThrough();
  throw malformed(`the Content-Encoding must be gzip or none, not ${quote(encoding)}`);
}
