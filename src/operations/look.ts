// Reads the state and its ledger as they are, and repairs neither. It is for `doctor` and `history`.

import type { Config } from '../config/load.ts';
import { withState } from '../service/open.ts';
import type { AnchorRecord } from '../state/anchor-record.ts';
import { compare, type Side } from '../state/compare.ts';
import { isSound } from '../state/head.ts';
import type { Replica } from '../state/replica.ts';
import type { Replicas } from '../state/replicas.ts';
import { retryOnConflict } from '../state/retry.ts';
import type { Head } from '../store/store.ts';

export interface Look {
  /** The copy that the next start would go by. */
  readonly winner: Side;
  /** These are absent for a copy of an earlier format, and `ledger` also if there is none. */
  readonly state?: Side | undefined;
  readonly ledger?: Side | undefined;
  /** The earlier format, if the next start upgrades from one. */
  readonly format?: number | undefined;
  /** The highest index that the anchor names. */
  readonly anchored?: number;
  /** The copy that has gone back to an earlier format. */
  readonly outdated?: Replica['role'];
}

export function withReplicas<T>(config: Config, action: (replicas: Replicas) => Promise<T>): Promise<T> {
  return withState(config, ({ replicas }) => action(replicas), { upgrade: undefined });
}

/** The sides have the entries that these records of the anchor name. */
export async function look(
  replicas: Replicas,
  records: readonly AnchorRecord[] = [],
  audits = true,
): Promise<Look> {
  const { header, old } = await replicas.state.read();
  if (old) {
    const converted = await (await import('../upgrade/upgrade.ts')).preview(replicas);
    if (!converted) return { winner: await alone(replicas.ledger as Replica, records), outdated: 'state' };
    return {
      winner: { ...(await alone(converted.replica, records)), header: converted.header },
      format: converted.format,
    };
  }
  const ledger = header && !header.identity.halt ? await replicas.findLedger(header.identity) : undefined;
  if (header && (await ledger?.read())?.old?.ledgerId === header.identity.ledgerIds.at(-1))
    return { winner: await alone(replicas.state, records), outdated: 'ledger' };
  const sides = await retryOnConflict(() => compare(replicas, {}, records, audits));
  const own = records.filter(({ id }) => id === sides.winner.header.identity.id);
  return { ...sides, anchored: Math.max(0, ...own.map(({ index }) => index)) };
}

/** One copy by itself. */
export async function alone(replica: Replica, records: readonly { index: number }[] = []): Promise<Side> {
  const rows = await replica.read({ entries: records.map(({ index }) => index) });
  if (!rows.header) throw replica.empty();
  return { ...rows, header: rows.header, replica };
}

export function damagedHeads(replica: Replica): Promise<Head[]> {
  return replica.use((store) =>
    store.snapshot(async (snapshot) => {
      const damaged: Head[] = [];
      for await (const { heads } of snapshot.pages('trees'))
        for (const [hash, head] of heads ?? []) if (!isSound(head, { hash })) damaged.push(head);
      return damaged;
    }),
  );
}
