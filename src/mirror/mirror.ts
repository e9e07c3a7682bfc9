// A mirror (c2sp.org/tlog-mirror): a cosigner that signs a tree only once it has stored all of its entries.
//
// The engine makes every signature by its usual rules. The mirror adds one rule, `check`, which the engine asks before
// each signature: the storage must hold the tree.

import type { Signed } from '../engine/cosigned.ts';
import type { Engine } from '../engine/engine.ts';
import type { Log } from '../engine/log.ts';
import { Refusal, type Statement } from '../engine/program-check.ts';
import { CosignerError, malformed } from '../errors.ts';
import { encodeAddCheckpoint } from '../formats/add-checkpoint.ts';
import { originHash, parseSignedCheckpoint, type SignedCheckpoint } from '../formats/checkpoint.ts';
import type { Input } from '../formats/text.ts';
import { EMPTY_TREE } from '../merkle/tree.ts';
import { verifySubtree } from '../merkle/verify.ts';
import { KeyedLock } from '../scheduler/keyed-lock.ts';
import { retryOnConflict } from '../state/retry.ts';
import type { Head } from '../store/store.ts';
import { type Bundle, parseBundle, roundDown, tileFrom } from './bundle.ts';
import { Incomplete, LogCopy } from './log-copy.ts';
import { addPending, readHeads } from './pending.ts';
import type { Storage } from './storage.ts';
import type { UploadHeader, UploadParser } from './upload-parser.ts';
import { WriteQueue } from './write-queue.ts';

/** An upload may end at any of this many earlier pending checkpoints, if this process has seen them. */
const RECENT_PENDING = 16;
/** An upload may send this many entries again. */
const MAX_RESENT = 2048n;

/** An upload that earned no signature. `size` and `next` tell the client where to go on. */
export interface Unfinished {
  readonly kind: 'conflict' | 'accepted';
  readonly size: bigint;
  readonly next: bigint;
}

interface Mirrored {
  readonly copy: LogCopy;
  readonly queue: WriteQueue;
  readonly recent: Map<bigint, Head>;
}

export class Mirror {
  readonly engine: Engine;
  readonly storage: Storage;
  /** How many entries this process has stored. */
  stored = 0;
  /** The origins whose copies were not whole when a signature was last asked for. */
  readonly incomplete = new Set<string>();
  readonly #logs = new Map<string, Mirrored>();
  readonly #publishing = new KeyedLock();

  constructor(engine: Engine, storage: Storage) {
    this.engine = engine;
    this.storage = storage;
  }

  /** The engine's check. A subtree is signed only while the whole signed tree is there. */
  async check(statement: Statement): Promise<true> {
    const { origin } = statement;
    const hash = originHash(origin);
    const log = await this.engine.logs.find(origin, 'public');
    await this.noticeStored(log);
    const { head } = await this.engine.readHead(log).catch((error: unknown) => {
      throw error instanceof CosignerError
        ? new Refusal(error.code, error.message, { cause: error.cause })
        : error;
    });
    const tree = statement.kind === 'checkpoint' ? statement : head;
    try {
      await new LogCopy(this.storage, hash).checkHolds(tree ?? EMPTY_TREE);
    } catch (error) {
      if (error instanceof Incomplete) this.incomplete.add(origin);
      throw error;
    }
    this.incomplete.delete(origin);
    return true;
  }

  /**
   * The storage has the last checkpoint that we signed, and is seldom restored together with the state. So it is read
   * before anything is signed or replaced, in case the state has forgotten that cosignature.
   */
  async noticeStored(log: Log, file?: Buffer): Promise<void> {
    file ??= await new LogCopy(this.storage, log.hash).get('checkpoint');
    const checkpoint = file && parsedOrNothing(file);
    if (checkpoint?.origin === log.origin) await this.engine.notice(log, checkpoint);
  }

  async addCheckpoint(body: Input): Promise<Log> {
    const { log, head } = await addPending(this.engine, body, (each) => this.noticeStored(each));
    this.#remember(log, head);
    return log;
  }

  async addEntries(upload: UploadParser): Promise<Signed | Unfinished> {
    const header = await upload.header();
    const log = await this.engine.logs.find(header.origin, 'public');
    return this.#upload(log, header, upload).catch((error: unknown) => {
      if (error instanceof CosignerError) error.origin ??= log.origin;
      throw error;
    });
  }

  async #upload(log: Log, header: UploadHeader, upload: UploadParser): Promise<Signed | Unfinished> {
    const { start, end } = header;
    const { copy } = this.#of(log);
    const { target, pending } = await this.findTarget(log, end);
    const next = await copy.next();
    if (!target) return unfinished('conflict', pending.size, next);
    if (start > next || min(end, next) - start > MAX_RESENT) return unfinished('conflict', end, next);

    const before = (): Promise<Buffer> => copy.entriesBefore(start, next);
    const received = await this.store(log, next, provenBundles(upload, target, start, before));
    if (received === 0 && start < end) throw malformed('the upload ends before its first package is whole');
    return this.finish(log, target);
  }

  /** Gives the newest pending checkpoint, and the one of this size if it is known and may still be signed. */
  async findTarget(log: Log, size: bigint): Promise<{ target: Head | undefined; pending: Head }> {
    const { signed, pending } = await readHeads(this.engine, log);
    if (!pending) throw new CosignerError('inconsistent', 'send a checkpoint to add-checkpoint first');
    this.#remember(log, pending);
    const known =
      this.#of(log).recent.get(size) ?? (signed?.note && signed.size === size ? signed : undefined);
    return { target: size < (signed?.size ?? 0n) ? undefined : known, pending };
  }

  /** Stores proven bundles, but for those below `next`. Gives their number. What came before a failure is kept. */
  async store(log: Log, next: bigint, bundles: AsyncIterable<Bundle>): Promise<number> {
    const { queue } = this.#of(log);
    const failures: unknown[] = [];
    let written: Promise<unknown> | undefined;
    let count = 0;
    try {
      for await (const bundle of bundles) {
        count++;
        if (bundle.end > next) written = queue.add(bundle).catch((error: unknown) => failures.push(error));
        await queue.hasRoom();
        if (failures.length > 0) break;
      }
    } finally {
      await written;
    }
    if (failures.length > 0) throw failures[0];
    return count;
  }

  /** Signs the target if all its entries are stored, and puts the signed checkpoint into the storage. */
  finish(log: Log, target: Head): Promise<Signed | Unfinished> {
    const { copy } = this.#of(log);
    const { size, note = '' } = target;
    return retryOnConflict<Signed | Unfinished>(async () => {
      const { signed, pending = target } = await readHeads(this.engine, log);
      const [oldSize, next] = [signed?.size ?? 0n, await copy.next()];
      if (oldSize > size) return unfinished('conflict', pending.size, next);
      if (next < size) return unfinished('accepted', size, next);
      await copy.writePartials(size, next);
      // A repair may have gone past the signed size, and left a damaged partial tile there.
      await copy.clearPartials(oldSize, next);
      const proof =
        oldSize > 0n && oldSize < size ? await copy.prove(target, { start: 0n, end: oldSize }) : [];
      try {
        const cosigned = await this.engine.addCheckpoint(encodeAddCheckpoint({ oldSize, proof }, note));
        await this.publish(log);
        return cosigned;
      } catch (error) {
        if (error instanceof CosignerError && error.code === 'conflict') return false;
        throw error;
      }
    });
  }

  /** Another instance may sign and publish meanwhile, so this goes on until the file and the state agree. */
  async publish(log: Log): Promise<void> {
    const copy = new LogCopy(this.storage, log.hash);
    // The file is read before the state, so the note is at least as new as the file that it replaces.
    const unpublished = async (): Promise<{ old: Buffer | undefined; note: string } | undefined> => {
      const old = await copy.get('checkpoint');
      if (old) await this.noticeStored(log, old);
      const note = await this.engine.latest(log.hash, 'public');
      return note === undefined || old?.toString() === note ? undefined : { old, note };
    };
    // A replayed upload has nothing to publish, and must not queue ahead of the log's own.
    if (!(await unpublished())) return;
    await this.#publishing.run(log.hash, () =>
      retryOnConflict(async () => {
        const { old, note } = (await unpublished()) ?? {};
        if (note === undefined) return true;
        if (!(await copy.replace(['checkpoint', Buffer.from(note)], old))) return false;
        return (await this.engine.latest(log.hash, 'public')) === note;
      }),
    );
  }

  #remember(log: Log, pending: Head): void {
    const { recent } = this.#of(log);
    recent.set(pending.size, pending);
    for (const size of [...recent.keys()].slice(0, -RECENT_PENDING)) recent.delete(size);
  }

  #of({ hash }: Log): Mirrored {
    const known = this.#logs.get(hash);
    if (known) return known;
    const copy = new LogCopy(this.storage, hash);
    const queue = new WriteQueue(async (bundles) => {
      const added = await copy.append(bundles);
      this.stored += Number(added);
    });
    const made = { copy, queue, recent: new Map<bigint, Head>() };
    this.#logs.set(hash, made);
    return made;
  }
}

/**
 * Gives each package of an upload once its proof verifies. `before` reads the stored entries that complete the first.
 * It is called only once that has come, so that an upload which stalls does not hold them in memory.
 */
async function* provenBundles(
  upload: UploadParser,
  tree: Head,
  from: bigint,
  before: () => Promise<Buffer>,
): AsyncGenerator<Bundle> {
  for (let at = from; at < tree.size;) {
    const start = roundDown(at);
    const { width } = tileFrom(start, tree.size);
    const sent = await upload.package(width - Number(at - start));
    if (!sent) return;
    const bundle = parseBundle(
      at === start ? sent.entries : Buffer.concat([await before(), sent.entries]),
      start,
      width,
    );
    if (!verifySubtree(bundle, tree, sent.proof))
      throw new CosignerError(
        'inconsistent',
        `the proof of the entries [${start}, ${bundle.end}) does not verify`,
      );
    yield bundle;
    at = bundle.end;
  }
}

/** A damaged file proves nothing, and the next signature replaces it. */
function parsedOrNothing(file: Buffer): SignedCheckpoint | undefined {
  try {
    return parseSignedCheckpoint(file);
  } catch (error) {
    if (error instanceof CosignerError) return undefined;
    throw error;
  }
}

const min = (a: bigint, b: bigint): bigint => (a < b ? a : b);

/** Clients refuse a next entry beyond the size that they are told to upload to. */
function unfinished(kind: Unfinished['kind'], size: bigint, next: bigint): Unfinished {
  return { kind, size, next: min(next, size) };
}
