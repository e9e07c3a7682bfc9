// Keeping the state and its anchor in step, so that a restored state is noticed before it signs.

import { CosignerError, misconfigured } from '../errors.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { type Header, type Identity, isBehind } from '../store/store.ts';
import {
  type AnchorRecord,
  encodeRecord,
  findFault,
  hasSigned,
  type Owner,
  ownRecords,
  parseRecord,
} from './anchor-record.ts';
import { checkRunning, haltedError, randomId } from './identity.ts';
import type { State } from './state.ts';

export interface AnchorSettings {
  /** Each holds the whole anchor. There is one for each token, so that the anchor follows a change of tokens. */
  readonly places: readonly AnchorPlace[];
  /** 0 writes before every reply. */
  readonly everySeconds: number;
  /** Whether instances share the state, each with an anchor of its own. */
  readonly shared?: boolean;
  readonly onTrouble?: (error: unknown) => void;
}

type Found = AnchorRecord & { readonly text: string; readonly place: AnchorPlace };

const FINDINGS = {
  lost: 'it has lost its anchor',
  foreign: 'it is not the state that its anchor names',
  behind: 'it is older than its anchor, as after a restore',
};

/** The records of `owner`, and of the state with this identity. */
export async function readAnchor(
  places: readonly AnchorPlace[],
  owner: Owner,
  identity?: Identity,
): Promise<Found[]> {
  const found: Found[] = [];
  for (const place of places) {
    for (const text of await using(place, 'read', () => place.list())) {
      const record = parseRecord(text);
      if (record) found.push({ ...record, text, place });
    }
  }
  return ownRecords(found, owner, identity);
}

export class Anchor {
  readonly #state: State;
  readonly #owner: Owner;
  readonly #settings: AnchorSettings;
  /** What the anchor is known to cover. Unset after a failure, until it has been checked again. */
  #covered: Header | undefined;
  #doubts = 0;
  #latest: Promise<unknown> = Promise.resolve();
  #queued: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #opened = false;

  constructor(state: State, keys: Owner['keys'], settings: AnchorSettings) {
    this.#state = state;
    this.#owner = { name: state.name, keys };
    this.#settings = settings;
    state.onConnect(() => {
      this.#doubts++;
      this.#covered = undefined;
    });
  }

  /** Checks the state and writes the anchor. With `adopt`, having no anchor yet is no fault. */
  async open({ adopt = false } = {}): Promise<void> {
    await this.#sync(adopt);
    this.#opened = true;
  }

  /** Resolves once a signature that rests on `header` may leave. */
  async cover(header: Header): Promise<void> {
    const covered = this.#covered;
    // Until the anchor says that the keys have signed, `init` would give them a fresh state.
    if (covered?.identity.id !== header.identity.id || (hasSigned(header) && !hasSigned(covered)))
      return this.write();
    if (!isBehind(covered.progress, header.progress)) return;
    if (this.#settings.everySeconds === 0) return this.write();
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.#writeOrReport().catch(() => undefined);
    }, this.#settings.everySeconds * 1000).unref();
  }

  /** Checks and anchors all that was committed before this call. Calls that come together share one write. */
  write(): Promise<void> {
    this.#queued ??= this.#latest.then(async () => {
      this.#queued = undefined;
      await this.#sync(false);
    });
    this.#latest = this.#queued.catch(() => undefined);
    return this.#queued;
  }

  async close(): Promise<void> {
    clearTimeout(this.#timer);
    if (this.#opened) await this.#writeOrReport();
    this.#opened = false;
  }

  /** Compares the two and changes neither. Throws for a fault that is not the state's. */
  async inspect(adopt = false): Promise<{ header: Header; records: Found[]; finding?: string }> {
    const { places, shared } = this.#settings;
    const { identity } = (await this.#state.read()).header;
    let records = await readAnchor(places, this.#owner, identity);
    // A search of a token can miss both records while another process replaces one by the other.
    if (records.length === 0) records = await readAnchor(places, this.#owner, identity);
    // The state is read last: read first, it could seem behind an anchor that another process has just written.
    const { header } = await this.#state.read();
    // The records say nothing about a state that has been recovered or first anchored since they were read.
    if (header.identity.id !== identity.id || header.identity.anchored !== identity.anchored)
      return this.inspect(adopt);
    const fault = findFault(records, header);
    if (fault === undefined || (fault === 'lost' && adopt)) return { header, records };
    if (fault === 'key')
      throw misconfigured(
        'the anchor shows that a key belongs to another state. Use that state, or another key',
      );
    if (fault === 'lost' && shared) {
      throw new CosignerError(
        'held',
        'this instance has no anchor for the shared state. Run "cosigner init --join"',
      );
    }
    return { header, records, finding: FINDINGS[fault] };
  }

  async #writeOrReport(): Promise<void> {
    try {
      await this.write();
    } catch (error) {
      this.#settings.onTrouble?.(error);
    }
  }

  async #sync(adopt: boolean): Promise<void> {
    const doubts = this.#doubts;
    try {
      const { header, records, finding } = await this.inspect(adopt);
      checkRunning(header.identity);
      if (finding !== undefined) {
        await this.#state.halt(header.identity, finding);
        throw haltedError(finding);
      }
      const writer = records.map((record) => record.writer).sort()[0] ?? randomId();
      this.#state.writer = writer;
      const text = encodeRecord(header, writer);
      for (const place of this.#settings.places) {
        const here = records.filter((record) => record.place === place);
        await using(place, 'write', async () => {
          if (!here.some((record) => record.text === text)) await place.add(text);
          for (const old of here) {
            // Of two records that are as far, each process would remove the other's.
            if (old.state !== header.identity.id || isBehind(old.progress, header.progress))
              await place.remove(old.text);
          }
        });
      }
      if (!header.identity.anchored) {
        await this.#state.amend((now) => (now.id === header.identity.id ? { ...now, anchored: true } : now));
        await this.#sync(adopt);
      } else if (doubts === this.#doubts) this.#covered = header;
    } catch (error) {
      this.#covered = undefined;
      throw error;
    }
  }
}

export async function using<T>(place: AnchorPlace, verb: string, action: () => Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    const cause = new Error(`cannot ${verb} ${place.name}`, { cause: error });
    throw new CosignerError('unavailable', 'the anchor is unavailable', { cause });
  }
}
