// `state backup` copies the state into one SQLite file, which is labelled so that it cannot sign by itself.

import { existsSync } from 'node:fs';
import { misconfigured } from '../errors.ts';
import { copy } from '../state/copy.ts';
import { isMoving, needsLedger } from '../state/identity.ts';
import type { Replica } from '../state/replica.ts';
import { retryOnConflict } from '../state/retry.ts';
import type { State } from '../state/state.ts';
import type { Evidence } from '../store/store.ts';
import { writeNewFile } from './new-file.ts';

/** Returns the number of trees copied. */
export async function backUp(state: State, path: string): Promise<number> {
  if (existsSync(path)) throw misconfigured(`${path} exists, and a backup overwrites nothing`);
  return writeNewFile(path, (to) => backUpTo(state, to));
}

/** The journal is taken from the ledger, so that a backup holds only confirmed entries. */
export async function backUpTo(state: State, to: Replica): Promise<number> {
  const { identity } = (await state.reconcile()).header;
  const { ledger, state: own } = state.replicas;
  const trees = await copyAsBackup(ledger && needsLedger(identity) && !isMoving(identity) ? ledger : own, to);
  await copyEvidence(own, to);
  return trees;
}

export function copyAsBackup(from: Replica, to: Replica): Promise<number> {
  return retryOnConflict(async () =>
    copy(from, to, { source: await from.header(), target: {}, label: { kind: 'backup' } }),
  );
}

/** Adds the evidence that `to` has no entry in the same slot for. */
export async function copyEvidence(from: Replica, to: Replica): Promise<void> {
  const slotOf = ({ origin, kind, slot }: Evidence): string => JSON.stringify([origin, kind, slot]);
  const kept = new Set((await to.use((store) => store.evidence())).map(slotOf));
  await from.use((source) =>
    source.snapshot(async (snapshot) => {
      for await (const page of snapshot.pages('evidence')) {
        const evidence = page.evidence?.filter((entry) => !kept.has(slotOf(entry)));
        await to.use((store) => store.write({}, () => ({ evidence })));
      }
    }),
  );
}
