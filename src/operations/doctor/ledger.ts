// Says, for `doctor`, how the ledger stands to the state, and how far back the journal reaches.

import type { Config } from '../../config/load.ts';
import { formatTime } from '../../formats/time.ts';
import { describePlace, ledgerAdvice, ledgerPlace } from '../../service/ledger-place.ts';
import { needsLedger } from '../../state/identity.ts';
import type { Replicas } from '../../state/replicas.ts';
import { reachOf } from '../history.ts';
import type { Look } from '../look.ts';
import { type Finding, ok, warn } from './finding.ts';

export async function examineLedger(config: Config, replicas: Replicas, seen: Look): Promise<Finding[]> {
  const { winner, state, ledger } = seen;
  const { identity } = winner.header;
  const place = ledgerPlace(config, identity);
  if (!needsLedger(identity) || place === undefined) {
    if (identity.ledger !== 'none' && place !== undefined)
      return [warn('ledger', `it has not been made yet. The next start makes it at ${describePlace(place)}`)];
    if (identity.ledger === 'none') await replicas.source?.make(identity);
    return [warn('ledger', ledgerAdvice(config, undefined) ?? '')];
  }

  const findings: Finding[] = [];
  if (ledger?.audit?.isFlawed)
    findings.push(warn('ledger', 'some of its rows are missing or out of date. The next start repairs it'));
  const behind = seen.outdated ?? laggard(seen);
  if (behind) {
    const gap =
      state && ledger ? `. Entries behind: ${Math.abs(state.header.index - ledger.header.index)}` : '';
    const other = behind === 'state' ? 'ledger' : 'state';
    findings.push(
      warn(
        'ledger',
        `the ${behind} has been rolled back, and the next start repairs it from the ${other}${gap}`,
      ),
    );
  }
  if (findings.length === 0) findings.push(ok('ledger', `${describePlace(place)} agrees with the state`));
  const advice = ledgerAdvice(config, place);
  if (advice !== undefined) findings.push(warn('ledger', advice));
  const risks = await replicas.ledger?.use(async (store) => store.risks?.());
  return [...findings, ...(risks ?? []).map((risk) => warn('ledger', risk))];
}

/** The copy that has gone back, if one has. It is normal for the ledger to lack the entries that are not yet confirmed. */
export function laggard({ winner, state, ledger, anchored = 0 }: Look): 'state' | 'ledger' | undefined {
  if (!state || !ledger || state.header.hash === ledger.header.hash) return undefined;
  if (winner === ledger) return 'state';
  return ledger.header.index < Math.max(state.header.confirmed?.index ?? 0, anchored) ? 'ledger' : undefined;
}

export async function examineJournal({ winner: { replica, header }, format }: Look): Promise<Finding[]> {
  const first = format === undefined ? await reachOf(replica, header) : undefined;
  if (!first) return [];
  const start =
    first.kind === 'upgraded'
      ? ', when the state was upgraded'
      : first.index === 1
        ? ', when the state was made'
        : '';
  return [
    ok('journal', `it reaches back to ${formatTime(first.time)}${start}, and ends at entry ${header.index}`),
  ];
}
