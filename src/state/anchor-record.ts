// What an anchor says, and what follows from it for a state.

import { misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { fingerprint, type Vkey } from '../formats/vkey.ts';
import { type Header, type Identity, isBehind, isProgress, type Progress } from '../store/store.ts';

const FORMAT = 1;

export interface AnchorRecord {
  readonly name: string;
  /** The start of the fingerprint of each key that the state has had. */
  readonly keys: readonly string[];
  readonly state: string;
  /** The name under which this instance's commits are counted. */
  readonly writer: string;
  readonly progress: Progress;
  readonly signed: boolean;
}

/** Whose records to look for. */
export interface Owner {
  readonly name: string;
  readonly keys: readonly Pick<Vkey, 'publicKey'>[];
}

/** Objects on a token are small, and a collision could only cause a refusal. */
const short = (print: string): string => print.slice(0, 16);

/** After a recovery nobody knows, so the answer is yes. */
export function hasSigned({ identity, revisions }: Header): boolean {
  return revisions > 0 || identity.everHeld === true;
}

/** One header always gives one text, so processes that anchor it at once agree. */
export function encodeRecord(header: Header, writer: string): string {
  const { name, keys, id } = header.identity;
  const record: AnchorRecord = {
    name,
    keys: Object.keys(keys).map(short),
    state: id,
    writer,
    progress: header.progress,
    signed: hasSigned(header),
  };
  return JSON.stringify({ format: FORMAT, ...record });
}

/** Undefined for a damaged record, which then counts as a lost one. */
export function parseRecord(text: string): AnchorRecord | undefined {
  let record: AnchorRecord & { format: unknown };
  try {
    record = JSON.parse(text) as typeof record;
    if (!(Number(record.format) > FORMAT)) return isWhole(record) ? record : undefined;
  } catch {
    return undefined;
  }
  throw misconfigured(`the anchor has a newer format than ${FORMAT}, which this release reads: upgrade`);
}

function isWhole({ name, keys, state, writer, progress, signed }: AnchorRecord): boolean {
  return (
    Array.isArray(keys) &&
    [name, state, writer, ...(keys as unknown[])].every((text) => typeof text === 'string') &&
    isProgress(progress) &&
    typeof signed === 'boolean'
  );
}

/** Cosigners may share a token. This picks the records of our keys or our state, and refuses a second name. */
export function ownRecords<R extends AnchorRecord>(
  records: readonly R[],
  owner: Owner,
  identity?: Identity,
): R[] {
  const prints = owner.keys.map(({ publicKey }) => short(fingerprint(publicKey)));
  const own = records.filter(
    (record) =>
      record.keys.some((key) => prints.includes(key)) || (identity && descendsFrom(identity, record)),
  );
  const other = own.find(({ name }) => name !== owner.name);
  if (!other) return own;
  throw misconfigured(
    `the anchor shows that a key already serves as ${quote(other.name)}. An Ed25519 cosignature does not ` +
      `cover the name, so one key has one name: give ${quote(owner.name)} keys of its own`,
  );
}

export function descendsFrom(identity: Identity, { state }: AnchorRecord): boolean {
  return state === identity.id || identity.formerIds.includes(state);
}

/** Why the state must not sign, if its own records say so. */
export function findFault(
  records: readonly AnchorRecord[],
  header: Header,
): 'lost' | 'foreign' | 'behind' | 'key' | undefined {
  const { identity, progress } = header;
  if (records.length === 0) return identity.anchored ? 'lost' : undefined;
  const strangers = records.filter((record) => !descendsFrom(identity, record));
  const known = Object.keys(identity.keys).map(short);
  if (strangers.some(({ keys }) => keys.some((key) => known.includes(key)))) return 'foreign';
  const current = records.filter(({ state }) => state === identity.id);
  // `init` replaces only a state that has not signed, but that state may sign before it hears of it.
  const knowsOfSigning = current.length > 0 ? current.some(({ signed }) => signed) : hasSigned(header);
  if (!knowsOfSigning && records.some(({ state, signed }) => signed && identity.formerIds.includes(state)))
    return 'foreign';
  if (current.some((record) => isBehind(progress, record.progress))) return 'behind';
  return strangers.length > 0 ? 'key' : undefined;
}
