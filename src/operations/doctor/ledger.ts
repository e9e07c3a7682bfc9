// Compares the ledger with the state, for `doctor`. It reads both as they are, and repairs neither.

import type { Config } from '../../config/load.ts';
import { originHash } from '../../formats/checkpoint.ts';
import { quote } from '../../formats/text.ts';
import { describePlace, ledgerAdvice, ledgerPlace } from '../../service/ledger-place.ts';
import { hasAllRows } from '../../state/audit.ts';
import { CONFLICT, sameHead } from '../../state/head.ts';
import { ledgerOf } from '../../state/identity.ts';
import { mergeHead } from '../../state/ledger.ts';
import type { Replica } from '../../state/replica.ts';
import type { Replicas } from '../../state/replicas.ts';
import { type Finding, ok, warn } from './finding.ts';

export async function examineLedger(config: Config, replicas: Replicas): Promise<Finding[]> {
  const { identity } = (await replicas.state.read()).header;
  await replicas.pair(identity);
  const { state, ledger } = replicas;
  const place = ledgerPlace(config, identity);
  if (!ledger || place === undefined) {
    if (identity.ledger === undefined && place !== undefined)
      return [warn('ledger', `it has not been made yet. The next start makes it at ${describePlace(place)}`)];
    if (identity.ledger === 'none') await replicas.source?.make(identity);
    return [warn('ledger', ledgerAdvice(config, undefined) ?? '')];
  }

  const findings: Finding[] = [];
  if (!(await hasAllRows(ledger)))
    findings.push(warn('ledger', 'some of its trees are missing or out of date. The next start repairs it'));
  for (const [from, to] of [
    [ledger, state],
    [state, ledger],
  ] as const)
    findings.push(...(await examineLag(from, to)));
  const advice = ledgerAdvice(config, place);
  if (findings.length === 0 && ledgerOf(identity))
    findings.push(ok('ledger', `${describePlace(place)} agrees with the state`));
  if (advice !== undefined) findings.push(warn('ledger', advice));
  const risks = await ledger.use(async (store) => store.risks?.());
  return [...findings, ...(risks ?? []).map((risk) => warn('ledger', risk))];
}

async function examineLag(from: Replica, to: Replica): Promise<Finding[]> {
  const offered = await from.use((store) => store.heads());
  const own = new Map((await to.use((store) => store.heads())).map((head) => [head.origin, head]));
  const findings: Finding[] = [];
  let behind = 0;
  for (const { origin } of offered.filter((head) => !sameHead(head, own.get(head.origin)))) {
    const log = { origin, hash: originHash(origin) };
    const [other, mine] = [await from.read(log.hash), await to.read(log.hash)];
    const head = mergeHead(mine, other, log);
    if (head?.released === CONFLICT && head !== other.head) {
      if (to.role === 'state')
        findings.push(
          warn('ledger', `it disagrees with the state about ${quote(origin)}, which will be held`),
        );
      // It is normal for the ledger to be one commit behind.
    } else if (head && (to.role === 'state' || head.revision > (mine.head?.revision ?? 0) + 1)) behind++;
  }
  if (behind > 0)
    findings.push(
      warn(
        'ledger',
        `the ${to.role} has been rolled back, and the next start repairs it from the ${from.role}. Trees behind: ${behind}`,
      ),
    );
  return findings;
}
