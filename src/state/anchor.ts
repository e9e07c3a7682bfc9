// When a process compares the journal with its anchor, and when it writes it. The verdict is in rollback.ts.
//
// The anchor is one confirmed position, kept outside both copies. It notices when all of them have gone back, or have
// a twin. Processes share it without a lock: each adds its record, removes earlier ones, and reads again.

import type { Vkey } from '../formats/vkey.ts';
import type { Header } from '../store/store.ts';
import { encodeRecord, type PlacedRecord, readRecords, using, AnchorFault } from './anchor-record.ts';
import { AnchorTimers } from './anchor-timers.ts';
import { checkRunning, hasSigned } from './identity.ts';
import { type AnchorSettings, NO_ANCHOR } from './options.ts';
import { anchorMoved, refusalFor } from './refusals.ts';
import { retryOnConflict } from './retry.ts';
import { concerning, isRolledBack, judge } from './rollback.ts';
import type { State } from './state.ts';

type Keys = readonly Pick<Vkey, 'publicKey'>[];

export class Anchor {
  readonly #state: State;
  readonly #keys: Keys;
  readonly #settings: AnchorSettings;
  readonly #clock: () => number;
  /** The last comparison that passed. It is unset after any failure. */
  #passed: { time: number; epoch: number } | undefined;
  /** The record that the anchor is known to hold. It is unset while the state fails the comparison. */
  #record: { text: string; signed: boolean } | undefined;
  /** An anchor that is missing gets no record, but is owed one when it returns. */
  #isLost = false;
  /** The last move of the anchor before this process opened it. */
  #move: string | undefined;
  #timers: AnchorTimers | undefined;
  #running: Promise<unknown> = Promise.resolve();
  #queued: Promise<void> | undefined;

  constructor(state: State, keys: Keys, settings: AnchorSettings = NO_ANCHOR) {
    this.#state = state;
    this.#keys = keys;
    this.#settings = settings;
    this.#clock = settings.clock ?? Date.now;
    state.replicas.readAnchor = () => readRecords(settings.places, keys);
    if (settings.places.length === 0) state.replicas.anchored = Infinity;
  }

  /**
   * Compares and writes the anchor, and from then on writes it within the period of each later entry. With `join`,
   * having no anchor yet is no fault, and the record says that the keys have signed, as they may have elsewhere.
   */
  async open({ join = false } = {}): Promise<void> {
    this.#move = (await this.#state.read()).header.identity.anchorMove?.id;
    await this.#update(join);
    this.#timers = new AnchorTimers(this.#state, this.#settings, () => this.#recordConfirmed());
  }

  /** Resolves once a signature may leave that rests on what this process has read or appended. */
  async confirm(): Promise<void> {
    const { replicas } = this.#state;
    const passed = this.#passed;
    const age = passed?.epoch === replicas.epoch ? Math.abs(this.#clock() - passed.time) : Infinity;
    if (!(age < this.#settings.everySeconds * 1000)) await this.update();
    const move = replicas.confirmed?.identity.anchorMove;
    const isGivenUp = !this.#settings.places.some(({ name }) => move?.places.includes(name));
    if (move && move.id !== this.#move && isGivenUp) throw anchorMoved();
  }

  /** Compares and anchors all that was confirmed before this call. Calls that come together share one update. */
  update(): Promise<void> {
    this.#queued ??= this.#running.then(() => {
      this.#queued = undefined;
      return this.#update(false);
    });
    this.#running = this.#queued.catch(() => undefined);
    return this.#queued;
  }

  /** Reads the anchor and then the journal, and throws unless they agree. In the other order, a record could seem ahead. */
  async check(join = false): Promise<{ header: Header; records: PlacedRecord[]; epoch: number }> {
    const { places, shared } = this.#settings;
    for (let isFirst = true; ; isFirst = false) {
      const all = await readRecords(places, this.#keys);
      const side = await this.#state.reconcile(all);
      const { header } = side;
      const verdict = judge(all, side);
      // Another process may have written the very first record since the anchor was read.
      if (verdict === 'lost' && isFirst && places.length > 0) continue;
      this.#isLost = verdict === 'lost';
      const records = concerning(header.identity, all);
      const passes = verdict === 'agrees' || (verdict === 'lost' && (join || places.length === 0));
      if (passes && !isRolledBack(header)) return { header, records, epoch: this.#state.replicas.epoch };
      // A state that fails writes nothing more to the anchor, where it would stop the copy that is right.
      if (!passes && !this.#isLost) this.#record = undefined;
      checkRunning(header.identity);
      throw refusalFor(verdict, records, header.identity.name, shared);
    }
  }

  async close(): Promise<void> {
    await this.#running;
    await this.#timers?.stop();
    this.#timers = this.#record = undefined;
  }

  async #update(join: boolean): Promise<void> {
    this.#passed = undefined;
    this.#passed = await retryOnConflict(async () => {
      const time = this.#clock();
      const { header, records, epoch } = await this.check(join);
      const { identity } = header;
      // Once a record has said that the keys have signed, every later one does.
      const signed = join || hasSigned(header) || records.some((record) => record.signed);
      const added = await this.#write(header, signed, records);
      // A twin may have added its record at the same moment. Whoever reads second then sees both.
      if (added) await this.check();
      checkRunning(identity);
      // A process that was running when the anchor was given up must not make the state require one again.
      const isGivenUp = this.#timers !== undefined && identity.anchored === false;
      if (identity.anchored || isGivenUp || this.#settings.places.length === 0) return { time, epoch };
      const places = this.#settings.places.map(({ name }) => name);
      await this.#state.amend(
        'anchor',
        (now) =>
          now.id === identity.id && now.anchored === identity.anchored ? { ...now, anchored: true } : now,
        { places },
      );
      return false;
    });
  }

  /**
   * Adds before it removes, so that a crash never leaves no record. A place that has the record already is not written
   * to, which spares a token's flash. Gives whether any was.
   */
  async #write(header: Header, signed: boolean, passed: readonly PlacedRecord[]): Promise<boolean> {
    const text = encodeRecord(header, signed);
    let added = false;
    for (const place of this.#settings.places) {
      const here = passed.filter((record) => record.place === place);
      await using(place, 'write', async () => {
        if (!here.some((record) => record.text === text)) {
          await place.add(text);
          added = true;
        }
        // Of two records at one position, each process would remove the other's, so only one that says less goes.
        for (const old of here)
          if (old.hash !== header.hash || (signed && !old.signed)) await place.remove(old.text);
      });
      this.#state.replicas.anchored = header.index;
    }
    this.#record = { text, signed };
    return added;
  }

  /** A record is needed most when the state cannot be reached or has gone back, so it is then added unchecked. */
  async #recordConfirmed(): Promise<void> {
    const unrecorded = (): Header | undefined => {
      const [header, record] = [this.#state.replicas.confirmed, this.#record];
      return header && record && encodeRecord(header, record.signed) !== record.text ? header : undefined;
    };
    if (!unrecorded() || this.#settings.places.length === 0) return;
    await this.update().catch(async (error: unknown) => {
      if (error instanceof AnchorFault || this.#isLost || !this.#record) throw error;
      const header = unrecorded();
      if (header) await this.#write(header, this.#record.signed || hasSigned(header), []);
    });
  }
}
