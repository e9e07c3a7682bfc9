// Holds the SQL stores' format check, and their advice for a state that is missing or unreadable.

import { misconfigured } from '../errors.ts';
import { FORMAT_VERSION } from './store.ts';

export const RESTORE = 'Run "cosigner state restore", or without a ledger "cosigner state recover --accept"';
export const NO_STATE =
  'For a new cosigner, run "cosigner init". If it has ever signed, run "cosigner state restore", ' +
  'or without a ledger "cosigner state recover --accept"';

/** Each read and commit checks this too, because a later release may upgrade the state while this process runs. */
export function checkFormat(format: number, name = 'the state'): void {
  if (format < 1 || format > FORMAT_VERSION)
    throw misconfigured(`${name} has format ${format}, and this release reads ${FORMAT_VERSION}: upgrade`);
}
