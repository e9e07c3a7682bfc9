// The one way to read and write an anchor, which processes share without a lock.

import { CosignerError } from '../errors.ts';
import type { Vkey } from '../formats/vkey.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import type { Identity } from '../store/store.ts';
import { type AnchorRecord, descendsFrom, namesKey, parseRecord } from './anchor-record.ts';

export type Found = AnchorRecord & { readonly text: string; readonly place: AnchorPlace };

/** An outage of the anchor, as against one of the state. */
export class AnchorFault extends CosignerError {}

/** Cosigners may share a token. This gives the records of these keys, and of the state with this identity. */
export async function readRecords(
  places: readonly AnchorPlace[],
  keys: readonly Pick<Vkey, 'publicKey'>[],
  identity?: Identity,
): Promise<Found[]> {
  const search = async (): Promise<Found[]> => {
    const found: Found[] = [];
    for (const place of places) {
      for (const text of await using(place, 'read', () => place.list())) {
        const record = parseRecord(text);
        if (record && (namesKey(record, keys) || (identity && descendsFrom(identity, record))))
          found.push({ ...record, text, place });
      }
    }
    return found;
  };
  const found = await search();
  // A search of a token can miss both records while another process replaces one by the other.
  return found.length > 0 ? found : search();
}

/**
 * Puts `text` in place of the records that have `passed`. It adds before it removes, so that a crash never leaves
 * none. A place that has the text already is not written to, which spares a token's flash. Gives whether any was.
 */
export async function replaceRecords(
  places: readonly AnchorPlace[],
  passed: readonly Found[],
  text: string,
): Promise<boolean> {
  let added = false;
  for (const place of places) {
    const here = passed.filter((record) => record.place === place).map((record) => record.text);
    await using(place, 'write', async () => {
      if (!here.includes(text)) {
        await place.add(text);
        added = true;
      }
      for (const old of here) if (old !== text) await place.remove(old);
    });
  }
  return added;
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
