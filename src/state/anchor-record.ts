// What an anchor's record says, and the verdict that follows from it for a state. All of it is pure.
//
// A record names the latest commit that its writer had seen in the state, and the latest in the ledger. A copy that
// contains either one has all that had been signed by then.
//
// Records keep format 1, because release 1.0.0 stops at a newer one even if it is another cosigner's on a shared
// token. That release reads `progress` as counts of commits. No state of its own has the run that is named there, so
// it takes each one for a restored state and refuses to sign.

import { misconfigured } from '../errors.ts';
import { fingerprint, type Vkey } from '../formats/vkey.ts';
import { type Header, type Identity, isBehind, isProgress, type Progress } from '../store/store.ts';
import { hasSigned } from './identity.ts';

const FORMAT = 1;

/** How far a state had got. */
export interface Position {
  /** The state's id. */
  readonly state: string;
  /** The latest commit in its store. */
  readonly progress: Progress;
  /** The latest commit in its ledger. */
  readonly ledger?: Progress | undefined;
}

export interface AnchorRecord extends Position {
  readonly name: string;
  readonly role?: Identity['role'];
  /** The start of the fingerprint of each key that the state has had. */
  readonly keys: readonly string[];
  /** False only if the keys have certainly never signed. */
  readonly signed: boolean;
}

/** Objects on a token are small, and a collision could only cause a refusal. */
const short = (print: string): string => print.slice(0, 16);

/** One position always gives one text. Otherwise two processes could each remove the other's record. */
export function encodeRecord({ name, role, keys }: Identity, position: Position, signed: boolean): string {
  const { state, progress, ledger } = position;
  const record: AnchorRecord = {
    name,
    role,
    keys: Object.keys(keys).map(short),
    state,
    progress,
    ledger,
    signed,
  };
  // Only release 1.0.0 reads `writer`, and it ignores a record without one.
  return JSON.stringify({ format: FORMAT, ...record, writer: 'runs' });
}

/** Undefined for a damaged record, which then counts as a lost one. */
export function parseRecord(text: string): AnchorRecord | undefined {
  let record: AnchorRecord & { format: unknown };
  try {
    record = JSON.parse(text) as typeof record;
    if (!(Number(record.format) > FORMAT)) return isWellFormed(record) ? record : undefined;
  } catch {
    return undefined;
  }
  throw misconfigured(`the anchor has a newer format than ${FORMAT}, which this release reads: upgrade`);
}

function isWellFormed({ name, keys, state, progress, ledger = {}, signed }: AnchorRecord): boolean {
  return (
    Array.isArray(keys) &&
    [name, state, ...(keys as unknown[])].every((text) => typeof text === 'string') &&
    [progress, ledger].every(isProgress) &&
    typeof signed === 'boolean'
  );
}

export function namesKey(record: AnchorRecord, keys: readonly Pick<Vkey, 'publicKey'>[]): boolean {
  return keys.some(({ publicKey }) => record.keys.includes(short(fingerprint(publicKey))));
}

/** Whether the position is of this state, or of one that it has replaced. */
export function descendsFrom(identity: Identity, { state }: Position): boolean {
  return state === identity.id || identity.formerIds.includes(state);
}

/** Whether a copy, with this header and these counts of its runs, accounts for all that was signed up to a position. */
export function containsPosition(header: Header, counts: Progress, position: Position): boolean {
  const { id, continues = [] } = header.identity;
  if (!descendsFrom(header.identity, position)) return false;
  // A recovery has held every log, so it no longer matters what the states before it had signed.
  if (position.state !== id && !continues.includes(position.state) && hasSigned(header)) return true;
  return [position.progress, position.ledger].some((commit) => commit && !isBehind(counts, commit));
}

export type Verdict =
  /** Every copy contains all that the records name. */
  | 'agrees'
  /** One copy does, and the other must be repaired from it. */
  | 'repair'
  /** Every copy lacks a commit: all have gone back, or a twin has signed. */
  | 'behind'
  /** One of the state's keys has signed for another state, such as its successor after a recovery. */
  | 'foreign'
  /** A key has been given to another state, which does not show that this one has forgotten anything. */
  | 'taken'
  /** One of the keys serves under another name. */
  | 'misnamed'
  /** There is no record, although one was written. */
  | 'lost';

/** Compares a state with the records of its keys. `copies` has the counts of runs for the state and for its ledger. */
export function judge(
  records: readonly AnchorRecord[],
  header: Header,
  copies: readonly Progress[],
): Verdict {
  const { identity } = header;
  if (records.length === 0) return identity.anchored ? 'lost' : 'agrees';
  const known = Object.keys(identity.keys).map(short);
  const strangers = records.filter((record) => !descendsFrom(identity, record));
  if (strangers.some(({ name }) => name !== identity.name)) return 'misnamed';
  if (strangers.some(({ keys, signed }) => signed && keys.some((key) => known.includes(key))))
    return 'foreign';

  // A replaced state that never signed has left nothing to remember.
  const binding = records.filter(
    (record) => record.state === identity.id || (descendsFrom(identity, record) && record.signed),
  );
  const holders = binding.map(
    (record) => copies.filter((counts) => containsPosition(header, counts, record)).length,
  );
  if (holders.includes(0)) return 'behind';
  if (strangers.length > 0) return 'taken';
  return holders.every((count) => count === copies.length) ? 'agrees' : 'repair';
}
