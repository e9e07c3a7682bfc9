// Converts the header, the heads and the entries to and from the rows that the stores keep.

import { originHash } from '../formats/checkpoint.ts';
import { base64, hex } from '../formats/encoding.ts';
import { DamagedState } from './format.ts';
import {
  type Entry,
  type EntryKind,
  type Head,
  type Header,
  type Hold,
  type OldHeader,
  type Quota,
  QUOTAS,
  type Rows,
  type Writes,
} from './store.ts';

/** A page has at most this many rows. Heads and evidence can be large, so their pages are shorter. */
export const PAGE_ROWS = { entries: 2000, logs: 1000, trees: 1000, heads: 200, evidence: 50 };

/** No origin has a line break, so the row of a mirror's pending head is never a log's. */
const PENDING = '\npending';

const rowOrigin = ({ origin, pending }: Pick<Head, 'origin' | 'pending'>): string =>
  pending ? origin + PENDING : origin;

/** The key under which a head is stored. */
export function headKey(head: Pick<Head, 'origin' | 'pending'>): string {
  return originHash(rowOrigin(head));
}

export const HEAD_COLUMNS = 'origin, size, root, time, revision, released';
/** The size, the root and their line breaks take less than 80 characters. */
export const START_OF_NOTE = 'substr(note, 1, length(origin) + 80)';

/** SQLite hands over 64-bit integers as `bigint`, and PostgreSQL as text. */
type Integer = bigint | string;

/** The cells of `HEAD_COLUMNS`, and then the note. */
export type HeadRow = [string, Integer, Uint8Array, Integer, Integer, string | null, (string | null)?];

export function toHead([origin, size, root, time, revision, released, note]: HeadRow): Head {
  const head = {
    origin,
    size: BigInt(size),
    root,
    time: BigInt(time),
    revision: Number(revision),
    released: released ?? undefined,
    note: note ?? undefined,
  };
  if (origin.endsWith(PENDING)) return { ...head, origin: origin.slice(0, -PENDING.length), pending: true };
  return released?.startsWith('{') ? { ...head, ...parseHold(released) } : head;
}

/** The cell `released` is JSON for a head that is or has been held by itself. */
export function headRow(
  head: Head,
): [string, bigint, Uint8Array, bigint, bigint, string | null, string | null] {
  const { released, hold, met } = head;
  const root = hold?.kind === 'forgotten' && hold.root ? base64(hold.root) : undefined;
  const cell =
    (hold ?? met)
      ? JSON.stringify({
          released,
          hold: hold && { kind: hold.kind, size: String(hold.size), root },
          met: met?.toString(),
        })
      : released;
  const { size, time, revision, note } = head;
  return [rowOrigin(head), size, head.root, time, BigInt(revision), cell ?? null, note ?? null];
}

function parseHold(cell: string): Pick<Head, 'released' | 'hold' | 'met'> {
  try {
    const { released, hold, met } = JSON.parse(cell) as Pick<Head, 'released'> & {
      met?: string;
      hold?: { kind: Hold['kind']; size: string; root?: string };
    };
    const root = hold?.root === undefined ? undefined : Buffer.from(hold.root, 'base64');
    return {
      released,
      met: met === undefined ? met : BigInt(met),
      hold: hold && { kind: hold.kind, size: BigInt(hold.size), root },
    };
  } catch {
    // The cell may have held the log, so the damage does.
    return { released: undefined, hold: { kind: 'forgotten', size: 0n } };
  }
}

export const ENTRY_COLUMNS = 'number, hash, time, kind, origin, size, root, detail';

export type EntryRow = [
  Integer,
  Uint8Array,
  Integer,
  string,
  string | null,
  Integer | null,
  Uint8Array | null,
  string,
];

const isSignature = (kind: string): boolean => kind === 'signed' || kind === 'repeated';

export function toEntry([index, hash, time, kind, origin, size, root, detail]: EntryRow): Entry {
  return {
    index: Number(index),
    hash: hex(hash),
    time: Number(time),
    kind: kind as EntryKind,
    tree:
      origin === null || size === null || root === null ? undefined : { origin, size: BigInt(size), root },
    detail: isSignature(kind) ? { keys: detail.split(' ') } : parseDetail(detail),
  };
}

/** A damaged detail reads as an empty one, which the entry's hash then reveals. */
function parseDetail(text: string): Entry['detail'] {
  try {
    return JSON.parse(text) as Entry['detail'];
  } catch {
    return {};
  }
}

/** Nearly all entries are signatures, so their detail is only the IDs of the keys. */
export function entryRow({ index, hash, time, kind, tree, detail }: Entry): EntryRow {
  const text = isSignature(kind) ? (detail.keys as string[]).join(' ') : JSON.stringify(detail);
  const { origin = null, size = null, root = null } = tree ?? {};
  return [BigInt(index), Buffer.from(hash, 'hex'), BigInt(time), kind, origin, size, root, text];
}

/** The entries that a store must remove when its header is replaced. */
export function prunedBy(
  { header }: Pick<Rows, 'header'>,
  { header: next }: Writes,
): { kinds: readonly EntryKind[]; after: number; through: number }[] {
  if (!header || !next || !('tallies' in next)) return [];
  return (Object.keys(QUOTAS) as Quota[])
    .map((quota) => ({
      kinds: QUOTAS[quota],
      after: header.tallies[quota].pruned,
      through: next.tallies[quota].pruned,
    }))
    .filter(({ after, through }) => through > after);
}

/** Validates counts that were read from JSON. A number in their place would have none, and so never seem ahead. */
export function isCounts(value: unknown): boolean {
  return value instanceof Object && !Array.isArray(value) && Object.values(value).every(Number.isSafeInteger);
}

export function toHeader(body: string): Pick<Rows, 'header' | 'old'> {
  try {
    const parsed = JSON.parse(body) as Header | OldHeader;
    const { name, id, revision, keys } = parsed.identity as Header['identity'];
    const isWhole =
      [name, id].every((text) => typeof text === 'string') &&
      [revision, parsed.revisions].every(Number.isSafeInteger) &&
      keys instanceof Object &&
      !Array.isArray(keys);
    if (isWhole && 'tallies' in parsed && isWellFormed(parsed)) return { header: parsed };
    if (isWhole && !('tallies' in parsed) && isWellFormedOld(parsed)) return { old: parsed };
  } catch {
    // A header that cannot be parsed is reported below, like one with a wrong field.
  }
  throw new DamagedState("the state's header cannot be read");
}

function isWellFormed({ identity, index, hash, confirmed, horizon, tallies, logs }: Header): boolean {
  const { formerIds, ledgerIds } = identity;
  const counts = [tallies.signed, tallies.repeated].flatMap((tally) => [
    tally.count,
    tally.pruned,
    ...tally.milestones.flat(),
  ]);
  return (
    [index, horizon, logs, confirmed?.index ?? 0, ...counts].every(Number.isSafeInteger) &&
    formerIds.every(({ id, through }) => typeof id === 'string' && Number.isSafeInteger(through)) &&
    ledgerIds.every((id) => typeof id === 'string') &&
    ledgerIds.length > 0 &&
    /^[0-9a-f]{64}$/.test(hash)
  );
}

function isWellFormedOld(old: OldHeader): boolean {
  const { progress, latest = { run: '', count: 0 } } = old as { progress?: unknown; latest?: object };
  const { formerIds, continues = [] } = old.identity as { formerIds?: unknown; continues?: unknown };
  const { run, count } = latest as { run: unknown; count: unknown };
  return (
    isCounts(progress) &&
    typeof run === 'string' &&
    Number.isSafeInteger(count) &&
    [formerIds, continues].every((ids) => Array.isArray(ids) && ids.every((id) => typeof id === 'string'))
  );
}
