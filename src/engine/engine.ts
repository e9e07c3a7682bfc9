// The one way to a signature, for the library, the commands and every route. Each method parses its request, finds
// the log and verifies who sent it, and then hands over to sign-checkpoint.ts or sign-subtree.ts.

import { CosignerError, malformed } from '../errors.ts';
import { parseAddCheckpoint, parseSignCheckpoint } from '../formats/add-checkpoint.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import { parseSignSubtree } from '../formats/sign-subtree.ts';
import { encodeSubtreeReply, type SubtreeReply } from '../formats/subtree-reply.ts';
import type { Input } from '../formats/text.ts';
import { SignerQueue } from '../scheduler/signer-queue.ts';
import type { Anchor } from '../state/anchor.ts';
import { isNews } from '../state/forgotten.ts';
import type { LogName } from '../state/head.ts';
import { aboutKeys, checkKeys, checkRole, withKeys } from '../state/identity.ts';
import { checkState } from '../state/start.ts';
import type { State, View } from '../state/state.ts';
import { openCheckpoint, openOffThread, type VerifiedCheckpoint } from '../trust/open.ts';
import { CheckpointDispatcher } from './checkpoint-dispatch.ts';
import type { Clock } from './clock.ts';
import { type Context, findOurCosignature, readHead, readHeadFor } from './context.ts';
import type { Signed } from './cosigned.ts';
import { closeDependencies, contextOf, type Dependencies } from './dependencies.ts';
import { EvidenceKeeper } from './evidence.ts';
import type { OwnKey } from './keys.ts';
import { isOwnNote, type Log } from './log.ts';
import { type Caller, Logs } from './logs.ts';
import { type Check, runCheck } from './program-check.ts';
import type { CheckpointRequest } from './sign-checkpoint.ts';
import { checkRange, signsSubtrees, signSubtree } from './sign-subtree.ts';

export class Engine {
  readonly name: string;
  readonly keys: readonly OwnKey[];
  readonly state: State;
  readonly anchor: Anchor;
  readonly clock: Clock;
  readonly logs: Logs;
  readonly queue: SignerQueue;
  readonly #context: Context;
  readonly #check: Check | undefined;
  readonly #checkpoints: CheckpointDispatcher;
  readonly #evidence: EvidenceKeeper;
  #activeRequests = 0;

  private constructor(dependencies: Dependencies) {
    const { keys, state, anchor, clock, check } = dependencies;
    this.name = state.name;
    this.keys = keys;
    this.state = state;
    this.anchor = anchor;
    this.clock = clock;
    this.logs = new Logs(this, dependencies.logs, state);
    this.queue = new SignerQueue(clock);
    this.#context = contextOf(dependencies, this.logs);
    this.#check = check;
    this.#checkpoints = new CheckpointDispatcher(this.#context, this.queue, check);
    this.#evidence = new EvidenceKeeper(dependencies);
  }

  static async open(dependencies: Dependencies): Promise<Engine> {
    const engine = new Engine(dependencies);
    await checkState(dependencies);
    const { identity } = (await engine.state.read()).header;
    checkRole(identity, dependencies.role);
    checkKeys(identity, engine.keys);
    // An upgraded state knows its keys only by their fingerprints.
    await engine.state.amend('keys', (now) => withKeys(now, engine.keys, []), aboutKeys(engine.keys));
    return engine;
  }

  /** Cosigns another log's checkpoint. */
  addCheckpoint(body: Input): Promise<Signed> {
    return this.withRequest(body, (request) => this.#checkpoints.dispatch(request));
  }

  /**
   * Runs `action` on an add-checkpoint request that its log has signed. If that refuses it, the checkpoint is kept as
   * evidence against the head that `storedAs` names.
   */
  async withRequest<T>(
    body: Input,
    action: (request: CheckpointRequest) => Promise<T>,
    storedAs = (log: Log): LogName => log,
  ): Promise<T> {
    const { checkpoint: offered, oldSize, proof } = parseAddCheckpoint(body);
    const log = await this.logs.find(offered.origin, 'public');
    return this.#serve(log, async () => {
      const checkpoint = await this.#verifyLogSignature(offered, log);
      const request = { log, checkpoint, offered, oldSize, proof };
      return action(request).catch((refusal: unknown) =>
        this.#evidence.keepAndThrow(request, storedAs(log), refusal),
      );
    });
  }

  /** Reads a log's signed head as the signing functions do, and so throws if it may not be signed from. */
  readHead(log: Log, offered?: SignedCheckpoint): Promise<View> {
    return offered ? readHeadFor(this.#context, log, offered) : readHead(this.#context, log);
  }

  /** If a checkpoint has our cosignature on a tree that the state does not know, this holds the log and may halt all. */
  async notice(log: Log, checkpoint: SignedCheckpoint): Promise<void> {
    const { head } = await this.state.read(log);
    const found = isNews(checkpoint, head) && findOurCosignature(this.#context, log, checkpoint);
    if (found) await this.state.remember(found);
  }

  /** Signs an own log's checkpoint. It is only for local callers, because no log signature shows who sent it. */
  async signCheckpoint(body: Input): Promise<Signed> {
    const { checkpoint, oldSize, proof } = parseSignCheckpoint(body);
    const log = this.logs.findOwn(checkpoint.origin);
    return this.#serve(log, () => {
      if (checkpoint.extensions.length > 0 && !this.keys.some((key) => key.coversExtensions))
        throw malformed('the checkpoint has extension lines, which ML-DSA signatures do not cover');
      return this.#checkpoints.dispatch({ log, checkpoint, offered: checkpoint, oldSize, proof });
    });
  }

  async signSubtree(
    body: Input,
    caller: Caller,
    form?: SubtreeReply,
  ): Promise<{ origin: string; signatures: string }> {
    if (!this.keys.some(signsSubtrees))
      throw new CosignerError('unsupported', 'this cosigner has no ML-DSA key, and so signs no subtrees');
    const request = parseSignSubtree(body);
    checkRange(request);
    const log = await this.logs.find(request.checkpoint.origin, caller);
    const { origin } = log;
    // The program's check and the queue both come after our own checks, and before the signers.
    const signWithEach: Context['signWithEach'] = async (...args) => {
      if (this.#check) await runCheck(this.#check, { kind: 'subtree', origin, ...request.subtree });
      if (caller === 'local') return this.#context.signWithEach(...args);
      return this.queue.enqueue('subtree', log.hash, () => this.#context.signWithEach(...args));
    };
    const lines = await this.#serve(log, () => signSubtree({ ...this.#context, signWithEach }, log, request));
    return { origin, signatures: encodeSubtreeReply(lines, request.checkpoint.signatures, form) };
  }

  /** The last checkpoint that we signed for the origin with this hash. The public is not shown an own log's. */
  async latest(hash: string, caller: Caller): Promise<string | undefined> {
    const { head } = await readHead(this.#context, { hash });
    const note = head?.pending ? undefined : head?.note;
    return caller === 'public' && isOwnNote(note, this) ? undefined : note;
  }

  close(): Promise<void> {
    return closeDependencies(this);
  }

  /** Another thread helps only while other requests are waiting. A lone request is done sooner without the trip. */
  async #verifyLogSignature(checkpoint: SignedCheckpoint, log: Log): Promise<VerifiedCheckpoint> {
    return this.#activeRequests > 1
      ? openOffThread(checkpoint, log.keys)
      : openCheckpoint(checkpoint, log.keys);
  }

  /** Marks any refusal with its log. Only known origins get this far, so they are safe to log and to count by. */
  async #serve<T>(log: Log, action: () => Promise<T>): Promise<T> {
    this.#activeRequests++;
    try {
      return await action();
    } catch (error) {
      if (error instanceof CosignerError) error.origin ??= log.origin;
      throw error;
    } finally {
      this.#activeRequests--;
    }
  }
}
