// Opens every place at which a state's ledger may be, for the procedures that replace it.

import { existsSync } from 'node:fs';
import { type Config, statePath } from '../config/load.ts';
import { CosignerError } from '../errors.ts';
import { findLedger } from '../service/ledger.ts';
import { ledgerPlace, rememberedPlace } from '../service/ledger-place.ts';
import type { Top } from '../state/copy.ts';
import { ledgerOf } from '../state/identity.ts';
import { Replica } from '../state/replica.ts';
import { isPostgresUrl, withoutPassword } from '../store/postgres/url.ts';
import type { Identity } from '../store/store.ts';

/** What is at one place. It has no replica if nothing is there, or if it cannot be read. */
export interface Candidate extends Top {
  readonly place: string;
  readonly replica?: Replica | undefined;
  readonly error?: CosignerError | undefined;
}

export const samePlace = (a: string | undefined, b: string | undefined): boolean =>
  a !== undefined && b !== undefined && plain(a) === plain(b);
const plain = (place: string): string => (isPostgresUrl(place) ? withoutPassword(place) : place);

/** Looks at the config's place first, then at the one that the state remembers, at `next`, and at any that those name. */
export async function withLedgers<T>(
  config: Config,
  identity: Pick<Identity, 'ledger'> | undefined,
  next: string | undefined,
  action: (candidates: Candidate[]) => Promise<T>,
): Promise<T> {
  const places = [ledgerPlace(config, identity), rememberedPlace(identity, statePath(config)), next];
  const candidates: Candidate[] = [];
  try {
    for (const place of places) {
      if (place === undefined || candidates.some((known) => samePlace(known.place, place))) continue;
      const candidate = await open(config, place, place === places[0]);
      candidates.push(candidate);
      const { header } = candidate;
      if (header?.label?.kind === 'ledger' && header.label.id !== header.identity.ledgerIds.at(-1))
        places.push(ledgerOf(header.identity)?.place);
    }
    return await action(candidates);
  } finally {
    for (const { replica } of candidates) await replica?.store.close();
  }
}

/** Only at the config's own place is a missing folder an outage. */
async function open(config: Config, place: string, isConfigured: boolean): Promise<Candidate> {
  let replica: Replica | undefined;
  try {
    const store =
      isConfigured || isPostgresUrl(place) || existsSync(place) ? await findLedger(config, place) : undefined;
    if (!store) return { place };
    replica = new Replica('ledger', store);
    await replica.audit();
    const { header, old } = await replica.read();
    return { place, replica, header, old };
  } catch (error) {
    await replica?.store.close();
    if (error instanceof CosignerError) return { place, error };
    throw error;
  }
}
