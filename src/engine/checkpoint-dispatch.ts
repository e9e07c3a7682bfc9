// When `signCheckpoint` runs: its lock, queue, rate limit and retries.
//
// Nothing here decides whether a tree may be signed, because `signCheckpoint` makes every check itself each time. The
// only other reply is the stored cosignature on the very checkpoint that was sent, which both copies already hold.

import { CosignerError } from '../errors.ts';
import { EMPTY_TREE } from '../merkle/tree.ts';
import { KeyedLock } from '../scheduler/keyed-lock.ts';
import { RateLimits } from '../scheduler/rate-limit.ts';
import { MAX_WAIT_MS, type SignerQueue } from '../scheduler/signer-queue.ts';
import { retryOnConflict } from '../state/retry.ts';
import type { Head } from '../store/store.ts';
import { timestamp } from './clock.ts';
import { type Context, readHeadFor } from './context.ts';
import { type Signed, storedCosigned } from './cosigned.ts';
import { keysFor } from './keys.ts';
import { type Check, runCheck } from './program-check.ts';
import { checkGrowth, type CheckpointRequest, signCheckpoint } from './sign-checkpoint.ts';

/** A stored cosignature of this age is never given in place of a fresh one. */
const STALE_SECONDS = 60;
/** A fresh cosignature is always worth a wait this long. */
const MIN_WAIT_MS = 1000;

export class CheckpointDispatcher {
  readonly #context: Context;
  readonly #queue: SignerQueue;
  readonly #check: Check | undefined;
  readonly #rateLimits: RateLimits;
  /** One request of a log at a time, so that no signature is wasted on a commit that is sure to lose. */
  readonly #locks = new KeyedLock();
  /** The repeats that are under way, by the text of their checkpoint. */
  readonly #repeats = new Map<string, Promise<Signed>>();

  constructor(context: Context, queue: SignerQueue, check: Check | undefined) {
    this.#context = context;
    this.#queue = queue;
    this.#check = check;
    this.#rateLimits = new RateLimits(context.clock);
  }

  async dispatch(request: CheckpointRequest): Promise<Signed> {
    const { log, checkpoint, oldSize } = request;
    // A slow check of the program's must not hold up the log, so it runs before the lock is taken.
    if (this.#check) {
      const { origin, size, root, extensions } = checkpoint;
      await this.#precheck(request);
      await runCheck(this.#check, { kind: 'checkpoint', origin, size, root, extensions, oldSize });
    }
    const isRepeat = oldSize === checkpoint.size && !log.own;
    const head = isRepeat || this.#locks.isLocked(log.hash) ? await this.#precheck(request) : undefined;
    return isRepeat && head ? this.#repeat(request, head) : this.#grow(request);
  }

  /** Refuses a bad request before it takes a place in any queue. Gives the stored head. */
  async #precheck(request: CheckpointRequest): Promise<Head | undefined> {
    const { head } = await readHeadFor(this.#context, request.log, request.offered, request.oldSize);
    checkGrowth(head ?? EMPTY_TREE, request.checkpoint, request);
    return head;
  }

  /** Growth needs a new signature of the log's, so it cannot be flooded, and goes to the signers with priority. */
  #grow(request: CheckpointRequest): Promise<Signed> {
    const { log, checkpoint, oldSize } = request;
    const { clock, signWithEach } = this.#context;
    const queuedAt = this.#locks.isLocked(log.hash) ? clock() : undefined;
    const checkNoTimeout = this.#queue.watchForTimeout();
    return this.#locks.run(log.hash, async () => {
      const isLate = queuedAt !== undefined && clock() - queuedAt > MAX_WAIT_MS;
      const spend = oldSize === checkpoint.size ? undefined : await this.#reserve(request);
      const result = await this.#signOrReuse(request, {
        signWithEach: (keys, sign) => {
          checkNoTimeout();
          // A signer can also fail slowly without ever missing its deadline.
          if (isLate) throw new CosignerError('unavailable', "this log's earlier requests took too long");
          return this.#queue.runWithPriority(() => signWithEach(keys, sign));
        },
      });
      spend?.();
      return result;
    });
  }

  /** A log that is over its budget is told so only if its request is otherwise good. */
  async #reserve(request: CheckpointRequest): Promise<(() => void) | undefined> {
    try {
      return this.#rateLimits.reserve(request.log);
    } catch (error) {
      await this.#precheck(request);
      throw error;
    }
  }

  /** Anyone can replay an unchanged checkpoint, so it waits in the queue, and equal ones share one signature. */
  #repeat(request: CheckpointRequest, head: Head): Signed | Promise<Signed> {
    const { log, checkpoint } = request;
    const stored = this.#reusable(request, head, this.#queue.expectedWait('repeat', log.hash));
    if (stored) return stored;
    // It takes the lock only to commit, so that a request which grows the tree never waits for its signature.
    const commit: Context['commit'] = (...args) =>
      this.#locks.run(log.hash, () => this.#context.commit(...args));
    const shared =
      this.#repeats.get(checkpoint.text) ??
      this.#queue
        .enqueue('repeat', log.hash, () => this.#signOrReuse(request, { commit }))
        .finally(() => this.#repeats.delete(checkpoint.text));
    this.#repeats.set(checkpoint.text, shared);
    return shared;
  }

  /** Starts again each time that another request commits first. */
  #signOrReuse(request: CheckpointRequest, wrapped: Partial<Context>): Promise<Signed> {
    const context = { ...this.#context, ...wrapped };
    return retryOnConflict(async () => {
      const head = request.oldSize === request.checkpoint.size ? await this.#precheck(request) : undefined;
      return (head && this.#reusable(request, head)) ?? signCheckpoint(context, request);
    });
  }

  /** The stored cosignatures, if they were made in this second, or if fresh ones are not worth a wait of `waitMs`. */
  #reusable({ log, checkpoint }: CheckpointRequest, head: Head, waitMs = 0): Signed | undefined {
    const { clock, keys } = this.#context;
    const age = Number(timestamp(clock, head.time) - head.time);
    // The older they are, the longer a wait is worth it. A quiet log thus gets ahead of those that are replayed.
    const worthMs = Math.max(MIN_WAIT_MS, (MAX_WAIT_MS * age) / STALE_SECONDS);
    const isFreshEnough = age === 0 || (age < STALE_SECONDS && waitMs > worthMs);
    return isFreshEnough ? storedCosigned(head, checkpoint, keysFor(log, keys)) : undefined;
  }
}
