// The one way to a signature, for the library, the commands and every route.

import { CosignerError, malformed } from '../errors.ts';
import { parseAddCheckpoint, parseSignCheckpoint } from '../formats/add-checkpoint.ts';
import { encodeSignatureLines, type SignatureLine } from '../formats/note.ts';
import { parseSignSubtree } from '../formats/sign-subtree.ts';
import type { Input } from '../formats/text.ts';
import { EMPTY_TREE } from '../merkle/tree.ts';
import { openCheckpoint, openOffThread } from '../trust/open.ts';
import { runCheck } from './check.ts';
import { CheckpointSigning } from './checkpoints.ts';
import type { Cosigned } from './cosigned.ts';
import { checkState, readFor, readLive } from './fitness.ts';
import { checkKeys } from '../state/identity.ts';
import { keysFor, type OwnKey } from './keys.ts';
import { isOwnNote, type Log } from './log.ts';
import { type Caller, Logs } from './logs.ts';
import { type Overview, sparingOverview } from './overview.ts';
import { closeParts, type Parts, timed } from './parts.ts';
import { readiness, type Readiness } from './readiness.ts';
import { Schedule } from './schedule.ts';
import type { State } from '../state/state.ts';
import { checkRange, signsSubtrees, subtreeSigners, vouchingKeys } from './subtree.ts';

export class Engine {
  readonly name: string;
  readonly keys: readonly OwnKey[];
  readonly state: State;
  readonly logs: Logs;
  readonly schedule: Schedule;
  readonly overview: Overview;
  readonly #parts: Parts;
  readonly #checkpoints: CheckpointSigning;
  #witnessing = 0;
  #looking: Promise<Readiness> | undefined;

  private constructor(parts: Parts) {
    this.name = parts.state.name;
    this.keys = parts.keys;
    this.state = parts.state;
    this.logs = new Logs(this, parts.logs, parts.state);
    this.schedule = new Schedule(parts.clock);
    this.overview = sparingOverview(parts.state, this.logs);
    this.#parts = parts;
    this.#checkpoints = new CheckpointSigning(parts, this.schedule);
  }

  static async open(parts: Parts): Promise<Engine> {
    const engine = new Engine(parts);
    await checkState(parts);
    checkKeys((await parts.state.read()).header.identity, parts.keys);
    return engine;
  }

  async addCheckpoint(body: Input): Promise<Cosigned> {
    const request = parseAddCheckpoint(body);
    const log = await this.logs.find(request.checkpoint.origin, 'public');
    return about(log, async () => {
      // Alone, a request is done sooner without the trip to another thread.
      const open = this.#witnessing++ > 0 ? openOffThread : openCheckpoint;
      try {
        return await this.#checkpoints.witness(log, await open(request.checkpoint, log.keys), request);
      } finally {
        this.#witnessing--;
      }
    });
  }

  /** Only for local callers: nothing but the consistency proof stands between them and the log's key. */
  async signCheckpoint(body: Input): Promise<Cosigned> {
    const request = parseSignCheckpoint(body);
    const log = this.logs.findOwn(request.checkpoint.origin);
    return about(log, () => {
      if (request.checkpoint.extensions.length > 0 && !this.keys.some((key) => key.coversExtensions)) {
        throw malformed('the checkpoint has extension lines, which ML-DSA signatures do not cover');
      }
      return this.#checkpoints.signOwn(log, request.checkpoint, request);
    });
  }

  async signSubtree(body: Input, caller: Caller): Promise<{ origin: string; signatures: string }> {
    if (!this.keys.some(signsSubtrees)) {
      throw new CosignerError('unsupported', 'this cosigner has no ML-DSA key, and so signs no subtrees');
    }
    const request = parseSignSubtree(body);
    checkRange(request);
    const log = await this.logs.find(request.checkpoint.origin, caller);
    return about(log, async () => {
      const { origin } = log;
      const keys = keysFor(log, this.keys);
      const vouching = vouchingKeys(request, keys);
      const signers = subtreeSigners(
        request,
        keys,
        vouching,
        (await readFor(this.#parts, log, request.checkpoint)).head ?? EMPTY_TREE,
      );
      if (this.#parts.check)
        await runCheck(this.#parts.check, { kind: 'subtree', origin, ...request.subtree });
      const sign = (): Promise<SignatureLine[]> =>
        Promise.all(
          signers.map((key) =>
            timed(this.#parts.onTiming, key.signer.algorithm, () => key.signSubtree(origin, request.subtree)),
          ),
        );
      const lines = await (caller === 'public' ? this.schedule.later('subtree', log.hash, sign) : sign());
      await this.#parts.anchor?.confirm();
      return { origin, signatures: encodeSignatureLines(lines) };
    });
  }

  /** The last checkpoint that we signed for the origin with this hash. */
  async latest(hash: string, caller: Caller): Promise<string | undefined> {
    const note = (await readLive(this.#parts, { hash })).head?.note;
    return caller === 'public' && isOwnNote(note, this) ? undefined : note;
  }

  /** Calls that overlap share one look. */
  readiness(): Promise<Readiness> {
    this.#looking ??= readiness(this.#parts, this.overview).finally(() => (this.#looking = undefined));
    return this.#looking;
  }

  close(): Promise<void> {
    return closeParts(this.#parts);
  }
}

/** Marks a refusal with its log. Only known origins get this far, so they are safe to log and count by. */
async function about<T>(log: Log, action: () => Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    if (error instanceof CosignerError) error.origin ??= log.origin;
    throw error;
  }
}
