// `state backup` copies the state into one SQLite file, which is labelled so that it cannot sign by itself.

import { chmodSync, copyFileSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { explain, misconfigured } from '../errors.ts';
import { fileError } from '../files.ts';
import { copy } from '../state/copy.ts';
import { isMoving, needsLedger } from '../state/identity.ts';
import { Replica } from '../state/replica.ts';
import { retryOnConflict } from '../state/retry.ts';
import type { State } from '../state/state.ts';
import { inSqlite } from '../store/sqlite.ts';
import type { Evidence, Header } from '../store/store.ts';
import { withCleanUp, writeNewFile } from './new-file.ts';

export interface Backup {
  readonly replica: Replica;
  readonly header: Header;
  readonly file: string;
}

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

/** Opening a database writes to it, so this opens a temporary copy. The backup may also be read-only. */
export function withBackup<T>(file: string, action: (backup: Backup) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), 'cosigner-restore-'));
  const cleanUp = (): void => rmSync(folder, { recursive: true, force: true });
  return withCleanUp(cleanUp, async () => {
    const opened = openCopy(file, join(folder, 'backup.db'));
    try {
      const { old } = await opened.read();
      const replica = old ? await (await import('../upgrade/upgrade.ts')).convertBackup(opened) : opened;
      return await action({ replica, header: await replica.header(), file });
    } finally {
      await opened.store.close();
    }
  });
}

function openCopy(file: string, spare: string): Replica {
  for (const suffix of existsSync(`${file}-wal`) ? ['', '-wal'] : ['']) {
    try {
      copyFileSync(file + suffix, spare + suffix);
      chmodSync(spare + suffix, 0o600);
    } catch (error) {
      throw fileError('read', file + suffix, error);
    }
  }
  try {
    return new Replica('state', inSqlite(spare));
  } catch (error) {
    const { cause } = error as Error;
    throw misconfigured(
      `${file} is no backup that this release can read${cause ? `: ${explain(cause)}` : ''}`,
    );
  }
}
