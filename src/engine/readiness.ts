// Whether a checkpoint would be signed now, found out by trying each part.

import { PROBE } from '../../signers/signer.ts';
import { explain } from '../errors.ts';
import { timestamp } from './clock.ts';
import { checkRunning } from '../state/identity.ts';
import type { Overview } from './overview.ts';
import type { Parts } from './parts.ts';

/** For each part, what is wrong with it, if anything is. */
export type Readiness = Record<'signer' | 'store' | 'anchor' | 'clock', string | undefined>;

const trouble = (action: () => Promise<unknown>): Promise<string | undefined> =>
  action().then(() => undefined, explain);

export async function readiness(parts: Parts, overview: Overview): Promise<Readiness> {
  const [signer, store, anchor, clock] = await Promise.all([
    trouble(() => Promise.all(parts.keys.map((key) => key.signer.sign(PROBE)))),
    trouble(() => parts.state.probe()),
    trouble(() => tryAnchor(parts)),
    trouble(async () => {
      const logs = (await overview().catch(() => [])).filter(({ status }) => status === 'active');
      timestamp(
        parts.clock,
        logs.reduce((latest, { head }) => (head && head.time > latest ? head.time : latest), 0n),
      );
    }),
  ]);
  return { signer, store, anchor, clock };
}

async function tryAnchor({ state, anchor }: Parts): Promise<void> {
  checkRunning((await state.read()).header.identity);
  if (!anchor) return;
  const { header, finding } = await anchor.inspect();
  await (finding === undefined ? anchor.cover(header) : anchor.write());
}
