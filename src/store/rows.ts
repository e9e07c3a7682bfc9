// Converts the header and the heads to and from the rows of the SQL stores.

import { DamagedState, type Head, type Header, isProgress } from './store.ts';

export const HEAD_COLUMNS = 'origin, size, root, time, revision, released';

/** SQLite hands over 64-bit integers as `bigint`, and PostgreSQL as text. */
export interface HeadRow {
  origin: string;
  size: bigint | string;
  root: Uint8Array;
  time: bigint | string;
  revision: bigint | string;
  released: string | null;
  note?: string | null;
}

export function toHead(row: HeadRow): Head {
  return {
    origin: row.origin,
    size: BigInt(row.size),
    root: row.root,
    time: BigInt(row.time),
    revision: Number(row.revision),
    released: row.released ?? undefined,
    note: row.note ?? undefined,
  };
}

/** Returns the values in the order of `HEAD_COLUMNS`, followed by the note. */
export function headValues(head: Head): (string | bigint | Uint8Array | null)[] {
  return [
    head.origin,
    head.size,
    head.root,
    head.time,
    BigInt(head.revision),
    head.released ?? null,
    head.note ?? null,
  ];
}

export function toHeader(body: string): Header {
  try {
    const header = JSON.parse(body) as Header;
    const { name, id, revision, keys, formerIds } = header.identity;
    const { latest = { run: '', count: 0 } } = header;
    const { continues = [], ledger = 'none' } = header.identity;
    const counted =
      [revision, header.revisions, latest.count].every(Number.isSafeInteger) && isProgress(header.progress);
    const texts = [name, id, latest.run, ledger === 'none' ? ledger : ledger.id, ...formerIds, ...continues];
    const listed =
      keys instanceof Object && !Array.isArray(keys) && [formerIds, continues].every(Array.isArray);
    if (counted && listed && texts.every((text) => typeof text === 'string')) return header;
  } catch {
    // A header that cannot be parsed is reported below, like one with a wrong field.
  }
  throw new DamagedState("the state's header cannot be read");
}
