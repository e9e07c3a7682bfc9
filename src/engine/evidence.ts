// Keeping the checkpoints of a log that has contradicted itself. The amount is bounded, whatever strangers send.

import { CosignerError } from '../errors.ts';
import { encodeCheckpoint, splitSignedCheckpoint } from '../formats/checkpoint.ts';
import { base64 } from '../formats/encoding.ts';
import { encodeNote } from '../formats/note.ts';
import { encodeVkey } from '../formats/vkey.ts';
import { sameTree } from '../merkle/tree.ts';
import type { Evidence, Head } from '../store/store.ts';
import { verifiedLines } from '../trust/open.ts';
import type { Clock } from './clock.ts';
import type { Dependencies } from './dependencies.ts';
import type { Log } from './log.ts';
import type { CheckpointRequest } from './sign-checkpoint.ts';
import type { LogName } from '../state/head.ts';
import type { State } from '../state/state.ts';
import { KeyedLock } from '../scheduler/keyed-lock.ts';

/** The first forks of an origin are kept for good. */
const MAX_FORKS = 8;
/** Of failing proofs, the latest are kept, and at most one a minute is written. */
const MAX_UNPROVEN = 4;
const UNPROVEN_EVERY_MS = 60_000;

export class EvidenceKeeper {
  readonly #state: State;
  readonly #clock: Clock;
  readonly #onAlarm: Dependencies['onAlarm'];
  readonly #locks = new KeyedLock();
  readonly #lastUnproven = new Map<string, number>();

  constructor({ state, clock, onAlarm }: Dependencies) {
    this.#state = state;
    this.#clock = clock;
    this.#onAlarm = onAlarm;
  }

  /** Keeps the checkpoint of a refused request if it contradicts the stored one, and then throws that refusal. */
  async keepAndThrow(request: CheckpointRequest, stored: LogName, refusal: unknown): Promise<never> {
    const { log, checkpoint } = request;
    // Two roots for one size prove a fork, whichever old size the request claimed.
    const { code, size = checkpoint.size } = refusal instanceof CosignerError ? refusal : {};
    if (!['inconsistent', 'malformed', 'conflict', 'held'].includes(code ?? '') || size !== checkpoint.size)
      throw refusal;
    try {
      const { head } = await this.#state.read(stored);
      // A held log's proof has not been checked, so only a second tree of the head's size is evidence.
      if (head && (code !== 'held' || head.size === size) && (await this.#consider(request, head)))
        this.#onAlarm?.({ kind: 'fork', origin: log.origin, size: head.size });
    } catch (error) {
      if (code !== 'held') this.#onAlarm?.({ kind: 'trouble', doing: 'keeping evidence', error });
    }
    throw refusal;
  }

  /** Gives true if the checkpoint proves a fork that was not on record. */
  async #consider(
    { log, checkpoint: offered, oldSize, proof }: CheckpointRequest,
    head: Head,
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
    const outcome = await this.#locks.run(log.hash, () => this.#keep(log, entry, tree));
    return kind === 'fork' && outcome === 'kept';
  }

  async #keep(log: Log, entry: Omit<Evidence, 'slot'>, tree: string): Promise<'kept' | 'dropped'> {
    const kept = (await this.#state.use((store) => store.evidence(log.hash))).filter(
      ({ kind }) => kind === entry.kind,
    );
    if (kept.some(({ offered }) => offered.startsWith(tree))) return 'dropped';
    if (entry.kind === 'fork' && kept.length >= MAX_FORKS) return 'dropped';
    const full = entry.kind === 'unproven' && kept.length >= MAX_UNPROVEN;
    const slot = full ? kept.reduce((a, b) => (b.time < a.time ? b : a)).slot : kept.length;
    await this.#state.use((store) => store.write({}, () => ({ evidence: [{ ...entry, slot }] })));
    return 'kept';
  }
}

/** After a change of keys, the stored side may bear no signature that the log's listed keys verify. */
function isLogSigned(note: string | undefined, log: Log): boolean {
  return note !== undefined && verifiedLines(splitSignedCheckpoint(note), log.keys).length > 0;
}
