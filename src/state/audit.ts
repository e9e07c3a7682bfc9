// Checking one copy for damage, before anything is copied from it or into it.

import { CosignerError } from '../errors.ts';
import { RESTORE } from '../store/format.ts';
import { LedgerFault, type Replica } from './replica.ts';
import { untilSwapped } from './retry.ts';

/**
 * Throws if the copy is corrupt, and otherwise gives whether it is whole. The header keeps the sum of all heads'
 * revisions, so a lost or outdated row shows. A stale -wal file beside a restored database has that effect.
 */
export async function hasAllRows(replica: Replica): Promise<boolean> {
  const { header, revisions, damage } = await replica.use((store) => store.audit());
  if (damage !== undefined)
    throw damaged(replica, `it is corrupt (${damage.replace(/\s+/g, ' ').slice(0, 120)})`);
  return revisions === (header?.revisions ?? 0);
}

export function incomplete(replica: Replica): CosignerError {
  return damaged(replica, 'some of its trees are missing or out of date');
}

function damaged({ role }: Replica, reason: string): CosignerError {
  return role === 'state'
    ? new CosignerError('held', `this state signs nothing: ${reason}. ${RESTORE}`)
    : new LedgerFault('held', `the ledger is damaged: ${reason}. Run "cosigner state recover --accept"`);
}

/**
 * Makes a copy that has lost rows whole again, by dropping its claim to contain any commit. It gets the other copy's
 * commits back with that copy's heads, so the anchor then judges both by the copy that was whole.
 */
export async function disown(replica: Replica): Promise<void> {
  await untilSwapped(async () => {
    const { header, revisions } = await replica.use((store) => store.audit());
    if (revisions === header?.revisions) return true;
    await replica.read();
    replica.beginRun();
    return replica.repair(header, { revisions, dropsRuns: true, replaces: new Map() });
  });
}
