// The path of a checkpoint: check it, take the origin's turn, sign, commit, and only then let the result out.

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
import { readLive } from './fitness.ts';
import { checkGrowth } from './growth.ts';
import { keysFor } from './keys.ts';
import type { Log, OwnLog } from './logs.ts';
import type { Parts } from './parts.ts';
import { nextHead, untilSwapped, type View } from './state.ts';
import { Turns } from './turns.ts';

interface Request {
  readonly log: Log;
  readonly checkpoint: SignedCheckpoint;
  readonly growth: Growth;
  /** Told of the stored head that the checkpoint does not extend. */
  readonly onRefused?: (head: Head) => Promise<void>;
}

export class CheckpointSigning {
  readonly #parts: Parts;
  readonly #budgets: Budgets;
  readonly #evidence: EvidenceKeeper;
  readonly #turns = new Turns();

  constructor(parts: Parts) {
    this.#parts = parts;
    this.#budgets = new Budgets(parts.clock);
    this.#evidence = new EvidenceKeeper(parts.state, parts.clock);
  }

  witness(log: Log, checkpoint: VerifiedCheckpoint, growth: Growth): Promise<Cosigned> {
    const { onAlarm } = this.#parts;
    const onRefused = async (head: Head): Promise<void> => {
      try {
        const isNewFork = await this.#evidence.consider(log, head, checkpoint, growth);
        if (isNewFork) onAlarm?.({ kind: 'fork', origin: log.origin, size: head.size });
      } catch (error) {
        onAlarm?.({ kind: 'trouble', doing: 'keeping evidence', error });
      }
    };
    return this.#sign({ log, checkpoint, growth, onRefused });
  }

  signOwn(log: OwnLog, checkpoint: SignedCheckpoint, growth: Growth): Promise<Cosigned> {
    return this.#sign({ log, checkpoint, growth });
  }

  async #sign(request: Request): Promise<Cosigned> {
    const { log, checkpoint, growth } = request;
    const { check } = this.#parts;
    // Refusals and the caller's check come before the turn, so that neither can hold up the log.
    let view: View | undefined = await this.#admit(request);
    if (check) {
      const { origin, size, root, extensions } = checkpoint;
      await runCheck(check, { kind: 'checkpoint', origin, size, root, extensions, oldSize: growth.oldSize });
    }
    // A stale view would only lose the swap, but that wastes a signature.
    if (check || this.#turns.isTaken(log.hash)) view = undefined;
    return this.#turns.run(log.hash, () =>
      untilSwapped(async () => {
        const current = view ?? (await this.#admit(request));
        view = undefined;
        return this.#attempt(request, current);
      }),
    );
  }

  /** Reads the state, and throws unless the checkpoint extends it. */
  async #admit({ log, checkpoint, growth, onRefused }: Request): Promise<View> {
    const view = await readLive(this.#parts, log);
    try {
      checkGrowth(view.head ?? EMPTY_TREE, checkpoint, growth);
    } catch (refusal) {
      if (view.head) await onRefused?.(view.head);
      throw refusal;
    }
    return view;
  }

  /** False if the swap was lost. */
  async #attempt({ log, checkpoint }: Request, { header, head }: View): Promise<Cosigned | false> {
    const { state, anchor, clock } = this.#parts;
    const keys = keysFor(log, this.#parts.keys);
    const spend = head?.size === checkpoint.size ? undefined : this.#budgets.reserve(log);

    const time = timestamp(clock, head?.time ?? 0n);
    const stored = head?.time === time && storedCosigned(head, checkpoint, keys);
    if (stored) return stored;
    const result = cosigned(
      checkpoint,
      time,
      await Promise.all(keys.map((key) => key.signCheckpoint(checkpoint, time))),
    );

    const { origin, size, root } = checkpoint;
    const next = nextHead(head, { origin, size, root, time, note: result.note });
    const committed = await state.commit(header, { heads: new Map([[log.hash, next]]) });
    if (!committed) return false;
    spend?.();
    await anchor?.cover(committed);
    return result;
  }
}
