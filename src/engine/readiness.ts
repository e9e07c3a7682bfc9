// Whether a checkpoint would be signed now, found out by trying each part.

import { PROBE } from '../../signers/signer.ts';
import { explain } from '../errors.ts';
import { timestamp } from './clock.ts';
import { checkRunning } from '../state/identity.ts';
import { LedgerFault } from '../state/replica.ts';
import type { Overview } from './overview.ts';
import type { Parts } from './parts.ts';

/** For each part, what is wrong with it, if anything is. */
export type Readiness = Record<'signer' | 'store' | 'anchor' | 'clock', string | undefined> & {
  /** The key is absent if the state has no ledger. */
  ledger?: string | undefined;
};

const trouble = (action: () => Promise<unknown>): Promise<string | undefined> =>
  action().then(() => undefined, explain);

export async function readiness(parts: Parts, overview: Overview): Promise<Readiness> {
  const [signer, copies, anchor, clock] = await Promise.all([
    trouble(() => Promise.all(parts.keys.map((key) => key.signer.sign(PROBE)))),
    tryCopies(parts),
    trouble(() => tryAnchor(parts)),
    trouble(async () => {
      const logs = (await overview().catch(() => [])).filter(({ status }) => status === 'active');
      timestamp(
        parts.clock,
        logs.reduce((latest, { head }) => (head && head.time > latest ? head.time : latest), 0n),
      );
    }),
  ]);
  return { signer, ...copies, anchor, clock };
}

async function tryCopies({ state }: Parts): Promise<Pick<Readiness, 'store' | 'ledger'>> {
  const error = await state.probe().then(
    () => undefined,
    (thrown: unknown) => thrown,
  );
  if (error instanceof LedgerFault) return { store: undefined, ledger: explain(error) };
  const store = error === undefined ? undefined : explain(error);
  const { ledger } = state.replicas;
  return ledger ? { store, ledger: await trouble(() => ledger.read()) } : { store };
}

async function tryAnchor({ state, anchor }: Parts): Promise<void> {
  checkRunning((await state.read()).header.identity);
  await anchor?.update();
}
