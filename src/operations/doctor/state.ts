// Checks the state, its anchor and the clock, for `doctor`. These checks write nothing.

import { statSync } from 'node:fs';
import { isPkcs11Signer } from '../../../signers/pkcs11/signer.ts';
import type { PlacedRecord } from '../../state/anchor-record.ts';
import type { Side } from '../../state/compare.ts';
import { isHeld } from '../../state/head.ts';
import { checkKeys, checkName, checkRole, checkRunning, isMoving } from '../../state/identity.ts';
import { backupError, heldError, refusalFor } from '../../state/refusals.ts';
import { haltedError } from '../../state/halts.ts';
import type { Replica } from '../../state/replica.ts';
import { concerning, judge, rollbackOf } from '../../state/rollback.ts';
import { timestamp } from '../../engine/clock.ts';
import type { OwnKey } from '../../engine/keys.ts';
import { damagedHeads, type Look } from '../look.ts';
import { CosignerError } from '../../errors.ts';
import { quote } from '../../formats/text.ts';
import { formatTime } from '../../formats/time.ts';
import { anchorPath, type ChosenAnchor } from '../../service/anchor.ts';
import { type Config, roleOf, statePath } from '../../config/load.ts';
import { FORMAT_VERSION } from '../../store/format.ts';
import { fail, type Finding, ok, warn } from './finding.ts';

export async function examineState(config: Config, seen: Look, keys: readonly OwnKey[]): Promise<Finding[]> {
  const { winner, state = winner, ledger, format } = seen;
  const { identity, label } = winner.header;
  checkName(identity, config.name);
  checkRole(identity, roleOf(config));
  if (label?.kind === 'backup') throw backupError();
  checkRunning(identity);
  const rollback = rollbackOf(winner, [], winner === ledger ? [state.header.confirmed] : []);
  if (rollback) throw haltedError(rollback);
  const findings: Finding[] = [];
  if (format !== undefined)
    findings.push(
      warn(
        'upgrade',
        `the state has format ${format}. The next start upgrades it to ${FORMAT_VERSION}, and there is no way back`,
      ),
    );
  if (state.audit?.lacksTrees)
    findings.push(warn('state', 'some of its trees are missing or out of date. The next start repairs it'));
  checkKeys(identity, keys);
  const advice = 'Give "cosigner state recover" the newest checkpoint that we cosigned for it';
  for (const { origin } of await damagedHeads(state.replica)) {
    const finding = `the tree of ${quote(origin)} is damaged`;
    findings.push(
      ledger && !ledger.audit?.isFlawed
        ? warn('state', `${finding}. The next start or request repairs it from the ledger`)
        : fail('state', new CosignerError('held', `${finding}. ${advice}`)),
    );
  }
  const heads = (await winner.replica.use((store) => store.heads())).filter(({ pending }) => !pending);
  if (findings.every(({ check }) => check !== 'state'))
    findings.unshift(ok('state', `it is intact. Trees: ${heads.length}`));
  for (const head of heads.filter(({ hold }) => hold))
    findings.push(warn('hold', `${quote(head.origin)}: ${heldError(head).message}`));
  if (identity.hold !== undefined) {
    const held = heads.filter((head) => isHeld(identity, head)).length;
    const remedy = 'See "cosigner logs", "cosigner state recover" and "cosigner state release"';
    findings.push(
      warn('hold', `a recovery holds ${held} of the stored trees, and any log that has none. ${remedy}`),
    );
  }
  const forks = await state.replica.use((store) => store.forks());
  if (forks > 0)
    findings.push(warn('evidence', `forks that logs have signed: ${forks}. See "cosigner evidence"`));
  return findings;
}

const ANCHOR_CAPABILITIES = 'On a YubiHSM, the anchor needs get-opaque, put-opaque and delete-opaque';
const OFF_THE_TOKEN =
  'it is in a file, although a key is on a token. A snapshot or a clone of the whole machine takes that file ' +
  `along, and could then sign a fork unnoticed, which an anchor on the token would reveal. ${ANCHOR_CAPABILITIES}`;
const NOT_REMOVED =
  'an old record is still on the token. If it outlasts a start, the token refuses to delete it, and nothing is ' +
  `signed until it does or the anchor moves to a file. ${ANCHOR_CAPABILITIES}`;

export function examineAnchor(
  config: Config,
  winner: Side,
  { settings, records: all }: { settings: ChosenAnchor; records: readonly PlacedRecord[] },
  keys: readonly OwnKey[],
): Finding[] {
  // The anchor of a moved state names the copy. That is no fault, and a recovery here would make a twin of the copy.
  if (isMoving(winner.header.identity)) return [];
  if (settings.backend === 'none')
    return [
      warn(
        'anchor',
        'there is none, so a restore of every copy, or a twin, would go unnoticed. Run "cosigner state anchor PATH"',
      ),
    ];
  const records = concerning(winner.header.identity, all);
  const verdict = judge(all, winner);
  if (verdict !== 'agrees') throw refusalFor(verdict, records, config.name, settings.shared);
  if (records.length === 0) return [warn('anchor', 'it has not been written yet. Run "cosigner init"')];
  const { places, everySeconds, backend } = settings;
  const period = everySeconds === 0 ? 'before every reply' : `every ${everySeconds} s`;
  const detail = `it agrees with the state, and is written to ${places.map(({ name }) => name).join(' and ')} ${period}`;
  const path = statePath(config);
  const sameVolume =
    backend === 'file' && path !== undefined && statSync(anchorPath(config)).dev === statSync(path).dev;
  const remedy =
    'A restore of that volume would go unnoticed: run "cosigner state anchor PATH" with a path on another';
  const findings = [
    sameVolume ? warn('anchor', `${detail}, on the state's volume. ${remedy}`) : ok('anchor', detail),
  ];
  if (backend === 'file' && keys.some(({ signer }) => isPkcs11Signer(signer)))
    findings.push(warn('anchor', OFF_THE_TOKEN));
  if (backend === 'pkcs11' && records.length > places.length) findings.push(warn('anchor', NOT_REMOVED));
  return findings;
}

export async function examineDatabase(state: Replica): Promise<Finding[]> {
  const risks = await state.use(async (store) => store.risks?.());
  if (risks?.length === 0) return [ok('database', 'it syncs each commit, and has no asynchronous standby')];
  return (risks ?? []).map((risk) => warn('database', risk));
}

export async function examineClock(state: Replica): Promise<Finding[]> {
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
