// The check for damage that each start makes, and that comes before a backup or a move.

import { CosignerError } from '../errors.ts';
import { RESTORE } from '../store/format.ts';
import { LedgerFault, type Replica } from './replica.ts';
import type { State } from './state.ts';

/** The header keeps the sum of all heads' revisions, so a lost or outdated row shows even in a store that is intact. */
export async function auditReplica(replica: Replica): Promise<{ isWhole: boolean }> {
  const { header, revisions, damage } = await replica.use((store) => store.audit());
  if (damage !== undefined)
    throw damaged(replica, `it is corrupt (${damage.replace(/\s+/g, ' ').slice(0, 120)})`);
  return { isWhole: revisions === (header?.revisions ?? 0) };
}

export function incomplete(replica: Replica): CosignerError {
  return damaged(replica, 'some of its trees are missing or out of date');
}

function damaged({ role }: Replica, reason: string): CosignerError {
  return role === 'state'
    ? new CosignerError('held', `this state signs nothing: ${reason}. ${RESTORE}`)
    : new LedgerFault('held', `the ledger is damaged: ${reason}. Run "cosigner state recover --accept"`);
}

/** Throws if a copy is damaged. Rows that only one copy had lost have come back with the repair, and are no fault. */
export async function audit(state: State): Promise<void> {
  const { replicas } = state;
  // The state's store is checked before anything is copied from it or into it.
  const lacking = (await auditReplica(replicas.state)).isWhole ? [] : [replicas.state];
  await state.read();
  if (replicas.ledger && !(await auditReplica(replicas.ledger)).isWhole) lacking.push(replicas.ledger);
  if (lacking.length === replicas.all.length) throw incomplete(replicas.state);
  for (const replica of lacking) {
    const { header, revisions } = await replica.use((store) => store.audit());
    // If another process commits meanwhile, this is lost and the next start does it again.
    await replica.commit(header, { revisions });
  }
}
