// When a process compares the journal with its anchor, and when it writes it. The verdict is in anchor-record.ts.
//
// The anchor is one confirmed position, kept outside both copies. It notices when all of them have gone back, or have
// a twin. Processes share it without a lock: each adds its record, removes earlier ones, and reads again.

import { CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import type { Vkey } from '../formats/vkey.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import type { Header } from '../store/store.ts';
import {
  type AnchorRecord,
  concerning,
  encodeRecord,
  judge,
  namesKey,
  parseRecord,
  type Verdict,
} from './anchor-record.ts';
import { isRolledBack } from './compare.ts';
import { checkRunning, haltedError, hasSigned } from './identity.ts';
import { retryOnConflict } from './retry.ts';
import type { State } from './state.ts';

export interface AnchorSettings {
  /** Each holds the whole anchor. With none, the journal is still compared with what this process has seen. */
  readonly places: readonly AnchorPlace[];
  /** 0 compares and writes before every reply. */
  readonly everySeconds: number;
  /** Whether instances share the state, each with an anchor of its own. */
  readonly shared?: boolean;
  readonly onTrouble?: (error: unknown) => void;
  /** `Date.now` by default. A monotonic clock would stand still while the machine is suspended. */
  readonly clock?: () => number;
}

export const NO_ANCHOR: AnchorSettings = { places: [], everySeconds: 10 };

export type PlacedRecord = AnchorRecord & { readonly text: string; readonly place: AnchorPlace };
type Keys = readonly Pick<Vkey, 'publicKey'>[];

/** An outage of the anchor, as against one of the state. */
export class AnchorFault extends CosignerError {}

/** An idle process looks at both copies this often, and a write that failed is tried again no sooner. */
const WATCH_SECONDS = 10;

export class Anchor {
  readonly #state: State;
  readonly #keys: Keys;
  readonly #settings: AnchorSettings;
  readonly #clock: () => number;
  /** The last comparison that passed. It is unset after any failure. */
  #passed: { time: number; epoch: number } | undefined;
  /** The record that the anchor is known to hold. It is unset while the state fails the comparison. */
  #record: { text: string; signed: boolean } | undefined;
  /** The last move of the anchor before this process opened it. It is absent until then. */
  #opened: { move: string | undefined } | undefined;
  #running: Promise<unknown> = Promise.resolve();
  #queued: Promise<void> | undefined;
  #flushTimer: NodeJS.Timeout | undefined;
  #watchTimer: NodeJS.Timeout | undefined;

  constructor(state: State, keys: Keys, settings: AnchorSettings = NO_ANCHOR) {
    this.#state = state;
    this.#keys = keys;
    this.#settings = settings;
    this.#clock = settings.clock ?? Date.now;
    state.replicas.readAnchor = () => readRecords(settings.places, keys);
    if (settings.places.length === 0) state.anchored = Infinity;
  }

  /**
   * Compares and writes the anchor, and from then on writes it within the period of each later entry. With `join`,
   * having no anchor yet is no fault, and the record says that the keys have signed, as they may have elsewhere.
   */
  async open({ join = false } = {}): Promise<void> {
    const move = (await this.#state.read()).header.identity.anchorMove?.id;
    await this.#update(join);
    this.#opened = { move };
    this.#state.onAdvance = () => this.#flushIn(this.#settings.everySeconds);
    this.#watch();
  }

  /** Resolves once a signature may leave that rests on what this process has read or appended. */
  async confirm(): Promise<void> {
    const { replicas } = this.#state;
    const passed = this.#passed;
    const age = passed?.epoch === replicas.epoch ? Math.abs(this.#clock() - passed.time) : Infinity;
    if (!(age < this.#settings.everySeconds * 1000)) await this.update();
    const move = replicas.confirmed?.identity.anchorMove;
    if (
      move &&
      move.id !== this.#opened?.move &&
      !this.#settings.places.some(({ name }) => move.places.includes(name))
    )
      throw new AnchorFault(
        'held',
        'the anchor has been moved, and this process signs nothing until it is restarted',
      );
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
      const records = concerning(header.identity, all);
      const passes = verdict === 'agrees' || (verdict === 'lost' && (join || places.length === 0));
      if (passes && !isRolledBack(header)) return { header, records, epoch: this.#state.replicas.epoch };
      // A state that fails writes nothing more to the anchor, where it would stop the copy that is right.
      if (!passes) this.#record = undefined;
      checkRunning(header.identity);
      throw refusalFor(verdict, records, header.identity.name, shared);
    }
  }

  /** Looks a last time at the files that are there now, so that a restore under a running process is never missed. */
  async close(): Promise<void> {
    if (!this.#opened) return;
    this.#opened = this.#state.onAdvance = undefined;
    clearTimeout(this.#watchTimer);
    await this.#running;
    await this.#state.reconcile([]).catch(() => undefined);
    await this.#flush();
    clearTimeout(this.#flushTimer);
    this.#record = undefined;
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
      if (identity.anchored || this.#settings.places.length === 0) return { time, epoch };
      const places = this.#settings.places.map(({ name }) => name);
      await this.#state.amend(
        'anchor',
        (now) => (now.id === identity.id ? { ...now, anchored: true } : now),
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
      this.#state.anchored = header.index;
    }
    this.#record = { text, signed };
    return added;
  }

  #watch(): void {
    const seconds = Math.min(Math.max(this.#settings.everySeconds, 1), WATCH_SECONDS);
    const look = async (): Promise<void> => {
      // A fault here meets the next request too, which reports it.
      await this.#state.reconcile().catch(() => undefined);
      if (this.#opened) this.#watch();
    };
    this.#watchTimer = setTimeout(() => void look(), seconds * 1000).unref();
  }

  #flushIn(seconds: number): void {
    this.#flushTimer ??= setTimeout(() => void this.#flush(), seconds * 1000).unref();
  }

  /** Records the latest position that this process has seen confirmed, unless the anchor has it. Never rejects. */
  async #flush(): Promise<void> {
    clearTimeout(this.#flushTimer);
    this.#flushTimer = undefined;
    const unrecorded = (): Header | undefined => {
      const [header, record] = [this.#state.replicas.confirmed, this.#record];
      return header && record && encodeRecord(header, record.signed) !== record.text ? header : undefined;
    };
    try {
      if (!unrecorded() || this.#settings.places.length === 0) return;
      await this.update().catch(async (error: unknown) => {
        if (error instanceof AnchorFault || !this.#record) throw error;
        // A record is needed most when the state cannot be reached or has gone back, so it is then added unchecked.
        const header = unrecorded();
        if (header) await this.#write(header, this.#record.signed || hasSigned(header), []);
      });
    } catch (error) {
      this.#settings.onTrouble?.(error);
      if (error instanceof AnchorFault) this.#flushIn(Math.max(this.#settings.everySeconds, WATCH_SECONDS));
    }
  }
}

/** Every record in these places. Cosigners may share a token, so each says whether it names one of these keys. */
export async function readRecords(places: readonly AnchorPlace[], keys: Keys): Promise<PlacedRecord[]> {
  const found: PlacedRecord[] = [];
  for (const place of places) {
    const search = async (): Promise<PlacedRecord[]> =>
      (await using(place, 'read', () => place.list())).flatMap((text) => {
        const record = parseRecord(text);
        return record ? { ...record, isOurs: namesKey(record, keys), text, place } : [];
      });
    const first = await search();
    // A search of a token can miss both records while another process replaces one by the other.
    found.push(...(first.some(({ isOurs }) => isOurs) ? first : await search()));
  }
  return found;
}

/** Runs an action on a place, and reports its failure as an outage of the anchor. */
export async function using<T>(place: AnchorPlace, verb: string, action: () => Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    const cause = new Error(`cannot ${verb} ${place.name}`, { cause: error });
    throw new AnchorFault('unavailable', 'the anchor is unavailable', { cause });
  }
}

export function refusalFor(
  verdict: Verdict,
  records: readonly AnchorRecord[],
  name: string,
  shared = false,
): CosignerError {
  if (verdict === 'behind' || verdict === 'foreign') return haltedError({ kind: verdict });
  if (verdict === 'misnamed') return secondName(records, name);
  if (verdict === 'taken')
    return misconfigured(
      'the anchor shows that a key belongs to another state. Use that state, or another key',
    );
  // A slip in the config looks like a loss, so this stops only the process that cannot find the anchor.
  return new CosignerError(
    'held',
    shared
      ? 'this instance has no anchor for the shared state. Run "cosigner init --join"'
      : `this state signs nothing: it has lost its anchor. Check "anchor". ${LOST_ANCHOR}`,
  );
}

export const LOST_ANCHOR =
  'If it is gone for good, run "cosigner state anchor PLACE --lost", or without a ledger "cosigner state recover --accept"';

export function secondName(records: readonly AnchorRecord[], name: string): CosignerError {
  const other = records.find((record) => record.name !== name)?.name ?? '';
  const slip = records.some(({ signed }) => signed)
    ? ''
    : '. If the other name was a mistake, run init with --unused-key';
  return misconfigured(
    `the anchor shows that a key already serves as ${quote(other)}. An Ed25519 cosignature does not ` +
      `cover the name, so one key has one name: give ${quote(name)} keys of its own${slip}`,
  );
}
