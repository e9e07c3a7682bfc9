// Finds out whether a checkpoint could be signed now, by probing each dependency.

import { PROBE } from '../../signers/signer.ts';
import { explain } from '../errors.ts';
import { timestamp } from '../engine/clock.ts';
import { checkRunning } from '../state/identity.ts';
import { LedgerFault } from '../state/refusals.ts';
import type { Overview } from './overview.ts';
import type { Engine } from '../engine/engine.ts';

/** Maps each dependency to its error message, or to undefined if it is healthy. */
export type Readiness = Record<'signer' | 'store' | 'anchor' | 'clock', string | undefined> & {
  /** The key is absent if the state has no ledger. */
  ledger?: string | undefined;
  /** Only a mirror has this key. */
  storage?: string | undefined;
};

const trouble = (action: () => Promise<unknown>): Promise<string | undefined> =>
  action().then(() => undefined, explain);

export async function readiness(
  engine: Engine,
  overview: Overview,
  probeStorage?: () => Promise<void>,
): Promise<Readiness> {
  const storage = probeStorage && trouble(probeStorage);
  const [signer, copies, anchor, clock] = await Promise.all([
    trouble(() => Promise.all(engine.keys.map((key) => key.signer.sign(PROBE)))),
    tryCopies(engine),
    trouble(() => tryAnchor(engine)),
    trouble(async () => {
      const logs = (await overview().catch(() => [])).filter(({ status }) => status === 'active');
      timestamp(
        engine.clock,
        logs.reduce((latest, { head }) => (head && head.time > latest ? head.time : latest), 0n),
      );
    }),
  ]);
  return { signer, ...copies, anchor, clock, ...(storage && { storage: await storage }) };
}

async function tryCopies({ state }: Engine): Promise<Pick<Readiness, 'store' | 'ledger'>> {
  const error = await state.probe().then(
    () => undefined,
    (thrown: unknown) => thrown,
  );
  if (error instanceof LedgerFault) return { store: undefined, ledger: explain(error) };
  const store = error === undefined ? undefined : explain(error);
  const { ledger } = state.replicas;
  return ledger ? { store, ledger: await trouble(() => ledger.read()) } : { store };
}

async function tryAnchor({ state, anchor }: Engine): Promise<void> {
  checkRunning((await state.read()).header.identity);
  await anchor.update();
}
