// The format of an anchor's record, and how records are read from their places.
//
// Records keep format 1, because an earlier release stops at a newer one even if it is another cosigner's on a shared
// token. Those releases read `progress` as counts of commits. No state of theirs has a count under the name of our
// hash, so they take each one for a restored state and refuse to sign.

import { CosignerError, misconfigured } from '../errors.ts';
import { fingerprint, type Vkey } from '../formats/vkey.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { isCounts } from '../store/rows.ts';
import type { Header, Identity, Position } from '../store/store.ts';

/** An outage of the anchor, as against one of the state. */
export class AnchorFault extends CosignerError {}

const FORMAT = 1;
const WRITER = 'journal';

export type Counts = Readonly<Record<string, number>>;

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
export const shortPrint = (print: string): string => print.slice(0, 16);

export function encodeRecord({ identity, index, hash }: Header, signed: boolean): string {
  const { name, role, id: state } = identity;
  const keys = Object.keys(identity.keys).map(shortPrint);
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
  return keys.some(({ publicKey }) => record.keys.includes(shortPrint(fingerprint(publicKey))));
}

export type PlacedRecord = AnchorRecord & { readonly text: string; readonly place: AnchorPlace };

/** Every record in these places. Cosigners may share a token, so each says whether it names one of these keys. */
export async function readRecords(
  places: readonly AnchorPlace[],
  keys: readonly Pick<Vkey, 'publicKey'>[],
): Promise<PlacedRecord[]> {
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
