// When a process compares the state with its anchor, and when it writes it. The verdict is in anchor-record.ts.
//
// The anchor is a small record outside both copies. It notices when all of them have gone back, or have a twin.

import type { Vkey } from '../formats/vkey.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { compareAnchor, type Comparison, refusalFor, viewOf } from './anchor-compare.ts';
import { AnchorFault, replaceRecords } from './anchor-places.ts';
import { encodeRecord } from './anchor-record.ts';
import { checkRunning, hasSigned } from './identity.ts';
import { untilSwapped } from './retry.ts';
import type { State } from './state.ts';

export interface AnchorSettings {
  /** Each holds the whole anchor. There is one for each token, so that the anchor follows a change of tokens. */
  readonly places: readonly AnchorPlace[];
  /** 0 compares and writes before every reply. */
  readonly everySeconds: number;
  /** Whether instances share the state, each with an anchor of its own. */
  readonly shared?: boolean;
  readonly onTrouble?: (error: unknown) => void;
  /** `Date.now` by default. A monotonic clock would stand still while the machine is suspended. */
  readonly clock?: () => number;
}

/** A write that failed is tried again after a period, but no sooner than this. */
const RETRY_SECONDS = 10;

export class Anchor {
  readonly #state: State;
  readonly #keys: readonly Pick<Vkey, 'publicKey'>[];
  readonly #settings: AnchorSettings;
  readonly #clock: () => number;
  /** The last comparison that passed. It is unset after any failure. */
  #passed: { time: number; epoch: number } | undefined;
  /** The record that the anchor is known to hold. It is unset while the state fails the comparison. */
  #record: { text: string; signed: boolean } | undefined;
  #running: Promise<unknown> = Promise.resolve();
  #queued: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(state: State, keys: readonly Pick<Vkey, 'publicKey'>[], settings: AnchorSettings) {
    this.#state = state;
    this.#keys = keys;
    this.#settings = settings;
    this.#clock = settings.clock ?? Date.now;
  }

  /**
   * Compares and writes the anchor, and from then on writes it within the period of each later commit. With `join`,
   * having no anchor yet is no fault, and the record says that the keys have signed, as they may have elsewhere.
   */
  async open({ join = false } = {}): Promise<void> {
    await this.#update(join);
    this.#state.replicas.onAdvance = () => this.#flushIn(this.#settings.everySeconds);
  }

  /** Resolves once a signature may leave that rests on what this process has read or committed. */
  async confirm(): Promise<void> {
    const passed = this.#passed;
    const age =
      passed?.epoch === this.#state.replicas.epoch ? Math.abs(this.#clock() - passed.time) : Infinity;
    if (!(age < this.#settings.everySeconds * 1000)) await this.update();
  }

  /** Compares and anchors all that was committed before this call. Calls that come together share one update. */
  update(): Promise<void> {
    this.#queued ??= this.#running.then(() => {
      this.#queued = undefined;
      return this.#update(false);
    });
    this.#running = this.#queued.catch(() => undefined);
    return this.#queued;
  }

  /** Compares the two, after any repair that is due, and writes no record. The result holds for one epoch. */
  async compare(): Promise<Comparison & { epoch: number }> {
    const state = this.#state;
    for (let repaired = false; ; repaired = true) {
      await state.read();
      const { epoch } = state.replicas;
      const comparison = await compareAnchor(this.#settings.places, this.#keys, viewOf(state));
      // A second such verdict passes too: one copy has every commit, and each read repairs its head from that one.
      if (comparison.verdict !== 'repair' || repaired) return { ...comparison, epoch };
      state.replicas.doubt();
    }
  }

  /** Throws unless the state passes the comparison, and halts it if the verdict calls for that. */
  async check(join = false): Promise<Comparison & { epoch: number }> {
    const comparison = await this.compare();
    const refusal =
      join && comparison.verdict === 'lost' ? undefined : refusalFor(comparison, this.#settings.shared);
    if (!refusal) return comparison;
    // A state that fails writes nothing more to the anchor, where it would stop the copy that is right.
    this.#record = undefined;
    if (refusal.halt !== undefined) await this.#state.halt(comparison.header.identity, refusal.halt);
    throw refusal.error;
  }

  async close(): Promise<void> {
    this.#state.replicas.onAdvance = undefined;
    await this.#running;
    await this.#flush();
    clearTimeout(this.#timer);
    this.#record = undefined;
  }

  async #update(join: boolean): Promise<void> {
    this.#passed = undefined;
    this.#passed = await untilSwapped(async () => {
      const time = this.#clock();
      const { header, records, epoch } = await this.check(join);
      const { identity } = header;
      const record = this.#encode(join || records.some(({ signed }) => signed));
      const added = await replaceRecords(this.#settings.places, records, record.text);
      this.#record = record;
      const isCurrent = epoch === this.#state.replicas.epoch;
      // A twin may have added its record at the same moment. Whoever reads second then sees both.
      if (added) await this.check();
      checkRunning(identity);
      if (identity.anchored) return isCurrent && { time, epoch };
      await this.#state.amend((now) => (now.id === identity.id ? { ...now, anchored: true } : now));
      return false;
    });
  }

  #flushIn(seconds: number): void {
    this.#timer ??= setTimeout(() => void this.#flush(), seconds * 1000).unref();
  }

  /** Records the latest commit that this process has seen, unless the anchor has it. Never rejects. */
  async #flush(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    try {
      if (this.#unrecorded()) await this.update().catch((error: unknown) => this.#recordWithoutState(error));
    } catch (error) {
      this.#settings.onTrouble?.(error);
      if (error instanceof AnchorFault) this.#flushIn(Math.max(this.#settings.everySeconds, RETRY_SECONDS));
    }
  }

  /**
   * A record of what the state had is needed most when the state cannot be reached, or has gone back. So one is then
   * added without a comparison, and none is removed.
   */
  async #recordWithoutState(error: unknown): Promise<void> {
    if (error instanceof AnchorFault || !this.#record) throw error;
    const record = this.#unrecorded();
    if (!record) return;
    await replaceRecords(this.#settings.places, [], record.text);
    this.#record = record;
  }

  #unrecorded(): { text: string; signed: boolean } | undefined {
    const record = this.#record && this.#encode(this.#record.signed);
    return record?.text === this.#record?.text ? undefined : record;
  }

  /** Once a record has said that the keys have signed, every later one does. */
  #encode(signedBefore: boolean): { text: string; signed: boolean } {
    const seen = this.#state.replicas.seen();
    if (!seen) throw new Error('the state has not been read');
    const signed = signedBefore || hasSigned(seen.header);
    return { text: encodeRecord(seen.header.identity, seen.position, signed), signed };
  }
}
