// The doctor's checks of the state, its anchor and the clock. They write nothing.

import { statSync } from 'node:fs';
import { Anchor } from '../../state/anchor.ts';
import { timestamp } from '../../engine/clock.ts';
import { checkKeys, checkRunning, haltedError, isHeld } from '../../state/identity.ts';
import type { OwnKey } from '../../engine/keys.ts';
import { isSound, type State } from '../../state/state.ts';
import { CosignerError } from '../../errors.ts';
import { originHash } from '../../formats/checkpoint.ts';
import { quote } from '../../formats/text.ts';
import { formatTime } from '../../formats/time.ts';
import { anchorPath, chooseAnchor } from '../../service/anchor.ts';
import { type Config, statePath } from '../../config/load.ts';
import { fail, type Finding, ok, warn } from './finding.ts';

export async function examineState(state: State, keys: readonly OwnKey[]): Promise<Finding[]> {
  const { identity } = (await state.read()).header;
  checkRunning(identity);
  const damage = await state.damage();
  if (damage !== undefined) throw haltedError(damage);
  checkKeys(identity, keys);
  const findings: Finding[] = [];
  const heads = await state.use((store) => store.heads());
  for (const { origin } of heads) {
    const hash = originHash(origin);
    const { head } = await state.readUnchecked(hash);
    if (head && isSound(head, { origin, hash })) continue;
    const mend = 'Give "cosigner state recover" the newest checkpoint that we cosigned for it';
    findings.push(
      fail('state', new CosignerError('held', `the tree of ${quote(origin)} is damaged. ${mend}`)),
    );
  }
  if (findings.length === 0) findings.push(ok('state', `it is whole. Trees: ${heads.length}`));
  if (identity.hold !== undefined) {
    const held = heads.filter((head) => isHeld(identity, head)).length;
    const mend = 'See "cosigner logs", "cosigner state recover" and "cosigner state release"';
    findings.push(
      warn('hold', `a recovery holds ${held} of the stored trees, and any log that has none. ${mend}`),
    );
  }
  const forks = await state.use((store) => store.forks());
  if (forks > 0)
    findings.push(warn('evidence', `forks that logs have signed: ${forks}. See "cosigner evidence"`));
  return findings;
}

export async function examineAnchor(
  config: Config,
  state: State,
  keys: readonly OwnKey[],
): Promise<Finding[]> {
  const settings = await chooseAnchor(config, keys);
  if (!settings)
    return [warn('anchor', 'there is none, so a restored state would go unnoticed. Set "anchor"')];
  const { finding, records } = await new Anchor(state, keys, settings).inspect();
  if (finding !== undefined) throw haltedError(finding);
  if (records.length === 0) return [warn('anchor', 'it has not been written yet. Run "cosigner init"')];
  const { places, everySeconds, backend } = settings;
  const period = everySeconds === 0 ? 'before every reply' : `every ${everySeconds} s`;
  const detail = `it agrees with the state, and is written to ${places.map(({ name }) => name).join(' and ')} ${period}`;
  const path = statePath(config);
  const sameVolume =
    backend === 'file' && path !== undefined && statSync(anchorPath(config)).dev === statSync(path).dev;
  const mend = 'A restore of that volume would go unnoticed: move the file to another, and set "anchor.path"';
  return [sameVolume ? warn('anchor', `${detail}, on the state's volume. ${mend}`) : ok('anchor', detail)];
}

export async function examineDatabase(state: State): Promise<Finding[]> {
  const risks = await state.use(async (store) => store.risks?.());
  if (risks?.length === 0) return [ok('database', 'it syncs each commit, and has no asynchronous standby')];
  return (risks ?? []).map((risk) => warn('database', risk));
}

export async function examineClock(state: State): Promise<Finding[]> {
  const heads = await state.use((store) => store.heads());
  const latest = heads.reduce((most, { time }) => (time > most ? time : most), 0n);
  const now = timestamp(Date.now, 0n);
  if (timestamp(Date.now, latest) > now + 1n)
    return [warn('clock', `it is ${latest - now} s behind the last cosignature. Check the time service`)];
  return [
    ok(
      'clock',
      `it is ${formatTime(now)}, and no cosignature is later. Compare that with a clock that you trust`,
    ),
  ];
}
