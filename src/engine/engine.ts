// The path of a checkpoint: verify, take the origin's turn, check, sign, commit, and only then reply.

import { CosignerError } from '../errors.ts';
import { type Growth, parseAddCheckpoint } from '../formats/add-checkpoint.ts';
import type { Input } from '../formats/text.ts';
import { EMPTY_TREE } from '../merkle/tree.ts';
import { openCheckpoint, type VerifiedCheckpoint } from '../trust/open.ts';
import { Budgets } from './budget.ts';
import { type Clock, timestamp } from './clock.ts';
import { type Cosigned, cosigned, storedCosigned } from './cosigned.ts';
import { checkGrowth } from './growth.ts';
import { checkKeys } from './identity.ts';
import type { OwnKey } from './keys.ts';
import { type Log, type LogEntry, Logs } from './logs.ts';
import { type State, untilSwapped } from './state.ts';
import { Turns } from './turns.ts';

export interface Parts {
  readonly keys: readonly OwnKey[];
  readonly state: State;
  readonly logs: readonly LogEntry[];
  readonly clock: Clock;
}

export class Engine {
  readonly name: string;
  readonly keys: readonly OwnKey[];
  readonly state: State;
  readonly logs: Logs;
  readonly #clock: Clock;
  readonly #budgets: Budgets;
  readonly #turns = new Turns();

  private constructor({ keys, state, logs, clock }: Parts) {
    this.name = state.name;
    this.keys = keys;
    this.state = state;
    this.logs = new Logs(this, logs);
    this.#clock = clock;
    this.#budgets = new Budgets(clock);
  }

  static async open(parts: Parts): Promise<Engine> {
    const engine = new Engine(parts);
    checkKeys((await parts.state.read()).header.identity, parts.keys);
    return engine;
  }

  async addCheckpoint(body: Input): Promise<Cosigned> {
    const request = parseAddCheckpoint(body);
    const log = this.logs.find(request.checkpoint.origin);
    return about(log, () => {
      const checkpoint = openCheckpoint(request.checkpoint, log.keys);
      return this.#turns.run(log.origin, () => untilSwapped(() => this.#advance(log, checkpoint, request)));
    });
  }

  async #advance(log: Log, checkpoint: VerifiedCheckpoint, growth: Growth): Promise<Cosigned | false> {
    const { header, head } = await this.state.read(log);
    checkGrowth(head ?? EMPTY_TREE, checkpoint, growth);
    const spend = head?.size === checkpoint.size ? undefined : this.#budgets.reserve(log);

    const time = timestamp(this.#clock, head?.time ?? 0n);
    const stored = head?.time === time && storedCosigned(head, checkpoint, this.keys);
    if (stored) return stored;
    const lines = await Promise.all(this.keys.map((key) => key.signCheckpoint(checkpoint, time)));
    const result = cosigned(checkpoint, time, lines);

    const { origin, size, root } = checkpoint;
    const next = { origin, size, root, time, note: result.note, revision: (head?.revision ?? 0) + 1 };
    if (!(await this.state.commit(header, { heads: new Map([[log.hash, next]]) }))) return false;
    spend?.();
    return result;
  }

  async close(): Promise<void> {
    await Promise.all(this.keys.map(({ signer }) => signer.close()));
    await this.state.close();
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
