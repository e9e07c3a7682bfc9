// Runs every check of `doctor` in order. No check changes anything, and one that fails does not stop the others.

import type { Config } from '../../config/load.ts';
import { configWarnings } from '../../config/warnings.ts';
import type { OwnKey } from '../../engine/keys.ts';
import { closeKeys, type KeyOptions, openKeys } from '../../service/keys.ts';
import { withState } from '../../service/open.ts';
import { examineAddresses } from './addresses.ts';
import { examineBastions } from './bastions.ts';
import { examineModes } from './files.ts';
import { examine, fail, type Finding, ok, warn } from './finding.ts';
import { examineKey } from './keys.ts';
import { examineLedger } from './ledger.ts';
import { examineLogs, readLists } from './logs.ts';
import { examineAnchor, examineClock, examineDatabase, examineState } from './state.ts';
import { examineSubtreeReply } from './subtrees.ts';

export async function examineAll(config: Config, prompt?: KeyOptions['prompt']): Promise<Finding[]> {
  const findings = [ok('config', config.file)];
  const keys: OwnKey[] = await openKeys(config, { prompt }).catch((error: unknown) => {
    findings.push(fail('keys', error));
    return [];
  });
  try {
    for (const key of keys) findings.push(...(await examineKey(key)));
    findings.push(...configWarnings(config).map(({ check, text }) => warn(check, text)));
    findings.push(...examineSubtreeReply(config), ...examineModes(config));
    const stored = await examine('state', () => examineStored(config, keys));
    const [{ lists, findings: read }, addresses, bastions] = await Promise.all([
      readLists(config),
      examineAddresses(config, keys),
      examine('bastion', () => examineBastions(config, keys)),
    ]);
    const isReadable = !stored.some(
      ({ check, status }) => ['state', 'ledger'].includes(check) && status === 'fail',
    );
    const logs = isReadable ? await examine('logs', () => examineLogs(config, lists)) : [];
    return [...findings, ...stored, ...read, ...logs, ...addresses, ...bastions];
  } finally {
    await closeKeys(keys);
  }
}

export function examineStored(config: Config, keys: readonly OwnKey[]): Promise<Finding[]> {
  return withState(config, async ({ replicas }) => {
    await replicas.state.read();
    // This opens the ledger, which the other checks then take into account.
    const ledger = await examine('ledger', () => examineLedger(config, replicas));
    if (ledger.some(({ status }) => status === 'fail')) replicas.ledger = undefined;
    return [
      ...(await examine('state', () => examineState(config, replicas, keys))),
      ...(await examine('database', () => examineDatabase(replicas.state))),
      ...ledger,
      ...(config.mirror
        ? await examine('storage', async () =>
            (await import('./storage.ts')).examineStorage(config, replicas.state),
          )
        : []),
      ...(keys.length > 0 ? await examine('anchor', () => examineAnchor(config, replicas, keys)) : []),
      ...(await examine('clock', () => examineClock(replicas.state))),
    ];
  });
}
