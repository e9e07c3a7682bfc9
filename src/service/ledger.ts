// Opens or creates a config's ledger, the second copy from which the state is repaired.

import { existsSync, mkdirSync } from 'node:fs';
import { dirname, relative } from 'node:path';
import { type Config, statePath } from '../config/load.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { fileError, followLink } from '../files.ts';
import type { Top } from '../state/copy.ts';
import { ledgerOf } from '../state/identity.ts';
import type { LedgerSource } from '../state/options.ts';
import { LedgerFault, LOST_LEDGER, missingLedger } from '../state/refusals.ts';
import { Replica } from '../state/replica.ts';
import { isPostgresUrl, withoutPassword } from '../store/postgres/url.ts';
import { isDamage } from '../store/format.ts';
import type { Identity, JournalStore, LedgerName } from '../store/store.ts';
import { describePlace, ledgerPlace } from './ledger-place.ts';
import { findStore, openStore, withPasswordFile } from './stores.ts';

/**
 * Returns undefined if nothing is at that place. A missing folder or a server that does not answer is an outage, and
 * throws.
 */
export async function findLedger(config: Config, place: string): Promise<JournalStore | undefined> {
  if (!isPostgresUrl(place) && !existsSync(dirname(place))) {
    const cause = `there is no folder ${dirname(place)}. Is its volume mounted?`;
    throw new LedgerFault('unavailable', 'the ledger is unavailable', { cause });
  }
  return asLedger(place, findStore(withPasswordFile(config, 'ledgerPasswordFile', place)));
}

/** The header of whatever is at that place. It has none if nothing is there yet, not even a folder. */
export async function peekLedger(config: Config, place: string): Promise<Top> {
  const store = isPostgresUrl(place) || existsSync(place) ? await findLedger(config, place) : undefined;
  return store ? new Replica('ledger', store).read().finally(() => store.close()) : {};
}

/** Gives the store, and the place as the state is to remember it. */
export async function makeLedger(
  config: Config,
  place: string,
): Promise<{ store: JournalStore } & LedgerName> {
  const store =
    (await findLedger(config, place)) ??
    (await asLedger(place, openStore(withPasswordFile(config, 'ledgerPasswordFile', place), true)));
  return { store, ...nameLedger(config, place) };
}

export function nameLedger(config: Config, place: string): LedgerName {
  if (isPostgresUrl(place)) return { place: withoutPassword(place) };
  const state = statePath(config);
  return { place, relative: state && relative(dirname(followLink(state)), place) };
}

/**
 * Call this only for a place that the operator has just chosen. Otherwise an unmounted volume would look like a lost
 * ledger.
 */
export function makeLedgerFolder(place: string | undefined): void {
  if (place === undefined || isPostgresUrl(place)) return;
  try {
    mkdirSync(dirname(place), { recursive: true, mode: 0o700 });
  } catch (error) {
    throw fileError('create', dirname(place), error);
  }
}

/** Rewords a store's errors, which speak of the state, so that they name the ledger. */
async function asLedger<T>(place: string, opening: Promise<T>): Promise<T> {
  try {
    return await opening;
  } catch (error) {
    if (!(error instanceof CosignerError)) throw error;
    if (error.code === 'config')
      throw misconfigured(`ledger: ${error.message.replace('"state"', '"ledger"')}`);
    const cause = new Error(`cannot open ${describePlace(place)}`, { cause: error.cause });
    if (isDamage(error))
      throw new LedgerFault('held', `the ledger is corrupt. ${LOST_LEDGER}`, {
        cause,
      });
    throw new LedgerFault('unavailable', 'the ledger is unavailable', { cause });
  }
}

/** `opened` is the store at the config's place, if it is open already. */
export function ledgerSource(config: Config, opened?: JournalStore): LedgerSource {
  return {
    async find(identity) {
      const place = ledgerPlace(config, identity);
      if (place !== undefined) opened ??= await findLedger(config, place);
      const named = ledgerOf(identity);
      if (named && !named.unfilled && !opened)
        throw place === undefined
          ? dropped(identity)
          : missingLedger(`nothing is at ${describePlace(place)}`);
      return opened;
    },
    async make(identity) {
      if (identity.ledger === 'none') {
        if ((config.ledger ?? 'none') === 'none') return undefined;
        throw misconfigured(
          `${config.file}: ledger: the state has no ledger. To give it one, run "cosigner state ledger PLACE"`,
        );
      }
      const place = ledgerPlace(config, identity);
      if (place === undefined) return 'none';
      const made = await makeLedger(config, place);
      if (opened) await made.store.close();
      opened ??= made.store;
      return { ...made, store: opened };
    },
    close: async () => opened?.close(),
  };
}

function dropped(identity: Pick<Identity, 'ledger'>): CosignerError {
  const message =
    'the state has a ledger, and the config names none. Name it in "ledger", or run "cosigner state ledger none"';
  return new LedgerFault('config', message, {
    cause: `it is ${ledgerOf(identity)?.place ?? "a program's own store"}`,
  });
}
