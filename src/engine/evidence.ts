// Keeping what a misbehaving log has signed, within bounds that no stranger can move.

import type { Growth } from '../formats/add-checkpoint.ts';
import { encodeCheckpoint, splitSignedCheckpoint } from '../formats/checkpoint.ts';
import { base64 } from '../formats/encoding.ts';
import { encodeNote } from '../formats/note.ts';
import { encodeVkey } from '../formats/vkey.ts';
import { sameTree } from '../merkle/tree.ts';
import type { Evidence, Head } from '../store/store.ts';
import { type VerifiedCheckpoint, verifiedLines } from '../trust/open.ts';
import type { Clock } from './clock.ts';
import type { Log } from './log.ts';
import { untilSwapped } from '../state/retry.ts';
import type { State } from '../state/state.ts';
import { Turns } from './turns.ts';

/** The first forks of an origin are kept for good. */
const MAX_FORKS = 8;
/** Of failing proofs, the latest are kept, and at most one a minute is written. */
const MAX_UNPROVEN = 4;
const UNPROVEN_EVERY_MS = 60_000;

export class EvidenceKeeper {
  readonly #state: State;
  readonly #clock: Clock;
  readonly #turns = new Turns();
  readonly #lastUnproven = new Map<string, number>();

  constructor(state: State, clock: Clock) {
    this.#state = state;
    this.#clock = clock;
  }

  /** Keeps a refused checkpoint if it is worth keeping. True if it proves a fork that was not on record. */
  async consider(
    log: Log,
    head: Head,
    offered: VerifiedCheckpoint,
    { oldSize, proof }: Growth,
  ): Promise<boolean> {
    const rival = offered.size === head.size && !sameTree(offered, head);
    const badProof = oldSize === head.size && head.size > 0n && offered.size > head.size;
    if (!rival && !badProof) return false;
    const kind = rival && isLogSigned(head.note, log) ? 'fork' : 'unproven';
    const now = this.#clock();
    if (kind === 'unproven') {
      if (Math.abs(now - (this.#lastUnproven.get(log.hash) ?? -Infinity)) < UNPROVEN_EVERY_MS) return false;
      this.#lastUnproven.set(log.hash, now);
    }
    const entry = {
      origin: log.origin,
      kind,
      time: Math.floor(now / 1000),
      logKeys: log.keys.map(encodeVkey),
      stored: head.note,
      offered: encodeNote(offered),
      proof: rival ? [] : proof.map(base64),
    } as const;
    const tree = encodeCheckpoint({ ...offered, extensions: [] });
    const outcome = await this.#turns.run(log.hash, () => untilSwapped(() => this.#keep(log, entry, tree)));
    return kind === 'fork' && outcome === 'kept';
  }

  async #keep(log: Log, entry: Omit<Evidence, 'slot'>, tree: string): Promise<'kept' | 'dropped' | false> {
    const { header } = await this.#state.read();
    const kept = (await this.#state.use((store) => store.evidence(log.hash))).filter(
      ({ kind }) => kind === entry.kind,
    );
    if (kept.some(({ offered }) => offered.startsWith(tree))) return 'dropped';
    if (entry.kind === 'fork' && kept.length >= MAX_FORKS) return 'dropped';
    const full = entry.kind === 'unproven' && kept.length >= MAX_UNPROVEN;
    const slot = full ? kept.reduce((a, b) => (b.time < a.time ? b : a)).slot : kept.length;
    return (await this.#state.commit(header, { evidence: [{ ...entry, slot }] })) && 'kept';
  }
}

/** After a change of keys, the stored side may bear no signature that the log's listed keys verify. */
function isLogSigned(note: string | undefined, log: Log): boolean {
  return note !== undefined && verifiedLines(splitSignedCheckpoint(note), log.keys).length > 0;
}
