// The path of a checkpoint: check it, take the origin's turn, sign, commit, and only then let the result out.

import { CosignerError } from '../errors.ts';
import type { Growth } from '../formats/add-checkpoint.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import { EMPTY_TREE } from '../merkle/tree.ts';
import type { Head } from '../store/store.ts';
import type { VerifiedCheckpoint } from '../trust/open.ts';
import { Budgets } from './budget.ts';
import { runCheck } from './check.ts';
import { timestamp } from './clock.ts';
import { type Cosigned, cosigned, storedCosigned } from './cosigned.ts';
import { EvidenceKeeper } from './evidence.ts';
import { readFor } from './fitness.ts';
import { checkGrowth } from './growth.ts';
import { keysFor } from './keys.ts';
import type { Log } from './log.ts';
import type { OwnLog } from './logs.ts';
import { type Parts, timed } from './parts.ts';
import { MAX_WAIT_MS, type Schedule } from './schedule.ts';
import { nextHead } from '../state/head.ts';
import type { View } from '../state/ledger.ts';
import { untilSwapped } from '../state/retry.ts';
import { Turns } from './turns.ts';

interface Request {
  readonly log: Log;
  readonly checkpoint: SignedCheckpoint;
  readonly growth: Growth;
  /** The checkpoint as it came, with the lines that are not the log's. */
  readonly offered: SignedCheckpoint;
  /** Told of the stored head that the checkpoint does not extend. */
  readonly onRefused?: (head: Head) => Promise<void>;
}

/** Stored lines of this age never stand in for fresh ones. */
const STALE_SECONDS = 60;
const MIN_PATIENCE_MS = 1000;

export class CheckpointSigning {
  readonly #parts: Parts;
  readonly #budgets: Budgets;
  readonly #evidence: EvidenceKeeper;
  readonly #schedule: Schedule;
  readonly #turns = new Turns();
  readonly #repeats = new Map<string, Promise<Cosigned>>();

  constructor(parts: Parts, schedule: Schedule) {
    this.#parts = parts;
    this.#schedule = schedule;
    this.#budgets = new Budgets(parts.clock);
    this.#evidence = new EvidenceKeeper(parts.state, parts.clock);
  }

  witness(
    log: Log,
    checkpoint: VerifiedCheckpoint,
    growth: Growth & { checkpoint: SignedCheckpoint },
  ): Promise<Cosigned> {
    const { onAlarm } = this.#parts;
    const onRefused = async (head: Head): Promise<void> => {
      try {
        const isNewFork = await this.#evidence.consider(log, head, checkpoint, growth);
        if (isNewFork) onAlarm?.({ kind: 'fork', origin: log.origin, size: head.size });
      } catch (error) {
        onAlarm?.({ kind: 'trouble', doing: 'keeping evidence', error });
      }
    };
    return this.#sign({ log, checkpoint, growth, offered: growth.checkpoint, onRefused });
  }

  signOwn(log: OwnLog, checkpoint: SignedCheckpoint, growth: Growth): Promise<Cosigned> {
    return this.#sign({ log, checkpoint, growth, offered: checkpoint });
  }

  async #sign(request: Request): Promise<Cosigned> {
    const { log, checkpoint, growth } = request;
    const { check } = this.#parts;
    // Refusals and the caller's check come before the turn, so that neither can hold up the log.
    let view = await this.#admit(request);
    if (check) {
      const { origin, size, root, extensions } = checkpoint;
      await runCheck(check, { kind: 'checkpoint', origin, size, root, extensions, oldSize: growth.oldSize });
      view = await this.#admit(request);
    }
    if (view.head?.size === checkpoint.size && !log.own) return this.#repeat(request, view.head);
    // A stale view would only lose the swap, but that wastes a signature.
    return this.#inTurn(request, this.#turns.isTaken(log.hash) ? undefined : view);
  }

  #inTurn(request: Request, fresh: View | undefined): Promise<Cosigned> {
    const { log, checkpoint } = request;
    const { clock } = this.#parts;
    const queuedAt = fresh ? undefined : clock();
    return this.#turns.run(log.hash, () => {
      // Behind a hung signer, those in the queue would otherwise wait out one deadline each.
      const late = queuedAt !== undefined && clock() - queuedAt > MAX_WAIT_MS;
      return untilSwapped(async () => {
        const view = fresh ?? (await this.#admit(request));
        fresh = undefined;
        const spend = view.head?.size === checkpoint.size ? undefined : this.#budgets.reserve(log);
        const stored = this.#stored(request, view.head);
        if (stored) return stored;
        if (late) throw new CosignerError('unavailable', "this log's earlier requests took too long");
        const draft = await this.#schedule.first(() => this.#draft(request, view));
        const result = await this.#commit(request, view, draft);
        if (result) spend?.();
        return result;
      });
    });
  }

  /** An unchanged tree, which anyone can send. Those who send the same text share one signature. */
  #repeat(request: Request, head: Head): Cosigned | Promise<Cosigned> {
    const { log, checkpoint } = request;
    const stored = this.#stored(request, head, this.#schedule.wait('repeat', log.hash));
    if (stored) return stored;
    // It signs outside the origin's turn, and so loses the swap to a request that grows the tree.
    const attempt = async (): Promise<Cosigned | false> => {
      const view = await this.#admit(request);
      const meanwhile = this.#stored(request, view.head);
      if (meanwhile) return meanwhile;
      const draft = await this.#draft(request, view);
      return this.#turns.run(log.hash, () => this.#commit(request, view, draft));
    };
    const shared =
      this.#repeats.get(checkpoint.text) ??
      this.#schedule
        .later('repeat', log.hash, () => untilSwapped(attempt))
        .finally(() => this.#repeats.delete(checkpoint.text));
    this.#repeats.set(checkpoint.text, shared);
    return shared;
  }

  /** Reads the state, and throws unless the checkpoint extends it. */
  async #admit({ log, checkpoint, growth, offered, onRefused }: Request): Promise<View> {
    const view = await readFor(this.#parts, log, offered);
    try {
      checkGrowth(view.head ?? EMPTY_TREE, checkpoint, growth);
    } catch (refusal) {
      if (view.head) await onRefused?.(view.head);
      throw refusal;
    }
    return view;
  }

  /** The stored lines, if they are of this second, or fresh ones are not worth a wait of `waitMs`. */
  #stored({ log, checkpoint }: Request, head: Head | undefined, waitMs = 0): Cosigned | undefined {
    if (head?.size !== checkpoint.size) return undefined;
    const age = Number(timestamp(this.#parts.clock, head.time) - head.time);
    // The older the lines, the longer the wait that is worth it. So a quiet log gets past those that are replayed.
    const patience = Math.max(MIN_PATIENCE_MS, (MAX_WAIT_MS * age) / STALE_SECONDS);
    const serves = age === 0 || (age < STALE_SECONDS && waitMs > patience);
    return serves ? storedCosigned(head, checkpoint, keysFor(log, this.#parts.keys)) : undefined;
  }

  /** Nothing of the result may leave before `#commit`. */
  async #draft({ log, checkpoint }: Request, { head }: View): Promise<Cosigned> {
    const { clock, keys, onTiming } = this.#parts;
    const time = timestamp(clock, head?.time ?? 0n);
    const lines = keysFor(log, keys).map((key) =>
      timed(onTiming, key.signer.algorithm, () => key.signCheckpoint(checkpoint, time)),
    );
    return cosigned(checkpoint, time, await Promise.all(lines));
  }

  /** False if the swap was lost. */
  async #commit(
    { log, checkpoint }: Request,
    { header, head }: View,
    draft: Cosigned,
  ): Promise<Cosigned | false> {
    const { state, anchor, onTiming } = this.#parts;
    const { origin, size, root } = checkpoint;
    const heads = new Map([
      [log.hash, nextHead(head, { origin, size, root, time: draft.timestamp, note: draft.note })],
    ]);
    const committed = await timed(onTiming, 'commit', () => state.commit(header, { heads }));
    if (!committed) return false;
    await anchor?.confirm();
    return draft;
  }
}
