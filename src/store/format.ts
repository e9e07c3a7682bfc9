// Holds the SQL stores' format check, what counts as damage, and the advice for a state that is missing or unreadable.

import { misconfigured } from '../errors.ts';

/** The layout of what the SQL stores keep. They refuse a newer one, and change older tables in their first write. */
export const FORMAT_VERSION = 3;

export const RESTORE = 'Run "cosigner state restore", or without a ledger "cosigner state recover --accept"';
export const NO_STATE =
  'For a new cosigner, run "cosigner init". If it has ever signed, run "cosigner state restore", ' +
  'or without a ledger "cosigner state recover --accept"';

/** Each read and write checks this too, because a later release may upgrade the state while this process runs. */
export function checkFormat(format: number, name = 'the state'): void {
  if (format < 1 || format > FORMAT_VERSION)
    throw misconfigured(`${name} has format ${format}, and this release reads ${FORMAT_VERSION}: upgrade`);
}

export class DamagedState extends Error {}

const SQLITE_CORRUPT = 11;
const SQLITE_NOTADB = 26;

/** Whether an error, or any of its causes, says that a store is corrupt and not merely out of reach. */
export function isDamage(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  // The low byte is SQLite's primary result code.
  const code = 'errcode' in error ? Number(error.errcode) & 0xff : undefined;
  return (
    error instanceof DamagedState ||
    code === SQLITE_CORRUPT ||
    code === SQLITE_NOTADB ||
    isDamage(error.cause)
  );
}
