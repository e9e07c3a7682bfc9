// What an anchor's record says, and the verdict that follows from it for a journal. All of it is pure.
//
// Records keep format 1, because an earlier release stops at a newer one even if it is another cosigner's on a shared
// token. Those releases read `progress` as counts of commits. No state of theirs has a count under the name of our
// hash, so they take each one for a restored state and refuse to sign.

import { misconfigured } from '../errors.ts';
import { fingerprint, type Vkey } from '../formats/vkey.ts';
import { isCounts } from '../store/rows.ts';
import type { Header, Identity, Position, Rows } from '../store/store.ts';
import { descendsFrom } from './identity.ts';
import { contains } from './journal.ts';

const FORMAT = 1;
const WRITER = 'journal';

type Counts = Readonly<Record<string, number>>;

export interface AnchorRecord extends Position {
  readonly name: string;
  readonly role?: Identity['role'];
  /** The start of the fingerprint of each key that the state has had. */
  readonly keys: readonly string[];
  /** False only if the keys have certainly never signed. */
  readonly signed: boolean;
  /** An earlier release named a commit of each copy, by counts. The first entry of an upgraded journal keeps those. */
  readonly commits?: readonly Counts[] | undefined;
  /** Whether it names one of the keys that this process has. Cosigners may share a token. */
  readonly isOurs?: boolean;
}

/** Objects on a token are small, and a collision could only cause a refusal. */
const short = (print: string): string => print.slice(0, 16);

export function encodeRecord({ identity, index, hash }: Header, signed: boolean): string {
  const { name, role, id: state } = identity;
  const keys = Object.keys(identity.keys).map(short);
  return JSON.stringify({
    format: FORMAT,
    name,
    role,
    keys,
    state,
    progress: { [hash]: index },
    signed,
    writer: WRITER,
  });
}

/** Undefined for a damaged record, which then counts as a lost one. */
export function parseRecord(text: string): AnchorRecord | undefined {
  try {
    const { format, name, role, keys, state, progress, ledger, signed, writer } = JSON.parse(text) as Omit<
      AnchorRecord,
      'id'
    > & {
      format: unknown;
      writer: unknown;
      state: string;
      progress: Counts;
      ledger?: Counts;
    };
    if (!(Number(format) > FORMAT)) {
      const commits = ledger ? [progress, ledger] : [progress];
      const areTexts =
        Array.isArray(keys) &&
        [name, state, ...(keys as unknown[])].every((each) => typeof each === 'string');
      if (!areTexts || !commits.every(isCounts) || typeof signed !== 'boolean') return undefined;
      const record = { name, role, keys, signed, id: state };
      if (writer !== WRITER) return { ...record, index: 1, hash: '', commits };
      const [[hash, index]] = Object.entries(progress) as [[string, number]];
      return { ...record, index, hash };
    }
  } catch {
    return undefined;
  }
  throw misconfigured(`the anchor has a newer format than ${FORMAT}, which this release reads: upgrade`);
}

export function namesKey(record: AnchorRecord, keys: readonly Pick<Vkey, 'publicKey'>[]): boolean {
  return keys.some(({ publicKey }) => record.keys.includes(short(fingerprint(publicKey))));
}

/** The records that concern a state: those of its keys, and those of itself and of the states that it has replaced. */
export function concerning<Each extends AnchorRecord>(identity: Identity, records: readonly Each[]): Each[] {
  return records.filter((record) => record.isOurs === true || descendsFrom(identity, record.id));
}

/** Rule 4 for one position. A recovery has held every log, so it excuses whatever the states before it had signed. */
export function accountsFor(rows: Rows, position: Position & Pick<AnchorRecord, 'commits'>): boolean {
  if (rows.header?.identity.formerIds.some(({ id, excused }) => excused && id === position.id)) return true;
  if (!position.commits) return contains(rows, position);
  const counts = (rows.entries.get(1)?.detail.counts ?? {}) as Counts;
  return position.commits.some((commit) =>
    Object.entries(commit).every(([run, count]) => (counts[run] ?? 0) >= count),
  );
}

export type Verdict =
  | 'agrees'
  /** The journal lacks a position: every copy has gone back, or a twin has signed. */
  | 'behind'
  /** One of the state's keys has signed for another state, such as its successor after a recovery. */
  | 'foreign'
  /** A key has been given to another state, which does not show that this one has forgotten anything. */
  | 'taken'
  /** One of the keys serves under another name. */
  | 'misnamed'
  /** There is no record, although one was written. */
  | 'lost';

/** The rows must have been read after the records, and with their indexes. */
export function judge(all: readonly AnchorRecord[], rows: Rows & { header: Header }): Verdict {
  const { identity } = rows.header;
  const records = concerning(identity, all);
  if (records.length === 0) return identity.anchored ? 'lost' : 'agrees';
  const known = Object.keys(identity.keys).map(short);
  const strangers = records.filter(({ id }) => !descendsFrom(identity, id));
  if (strangers.some(({ name }) => name !== identity.name)) return 'misnamed';
  if (strangers.some(({ keys, signed }) => signed && keys.some((key) => known.includes(key))))
    return 'foreign';
  // A replaced state that never signed has left nothing to remember.
  const binding = records.filter(
    ({ id, signed }) => id === identity.id || (signed && descendsFrom(identity, id)),
  );
  if (!binding.every((record) => accountsFor(rows, record))) return 'behind';
  return strangers.length > 0 ? 'taken' : 'agrees';
}
