// Runs every check of `doctor` in order. No check changes anything, and one that fails does not stop the others.

import type { Config } from '../../config/load.ts';
import { configWarnings } from '../../config/warnings.ts';
import type { OwnKey } from '../../engine/keys.ts';
import { closeKeys, type KeyOptions, openKeys } from '../../service/keys.ts';
import { chooseAnchor } from '../../service/anchor.ts';
import { readRecords } from '../../state/anchor-record.ts';
import { LedgerFault } from '../../state/refusals.ts';
import { alone, type Look, look, withReplicas } from '../look.ts';
import { examineAddresses } from './addresses.ts';
import { examineBastions } from './bastions.ts';
import { examineModes } from './files.ts';
import { examine, fail, type Finding, ok, warn } from './finding.ts';
import { examineKey } from './keys.ts';
import { examineJournal, examineLedger } from './ledger.ts';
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
  return withReplicas(config, async (replicas) => {
    // The anchor is read first, because a record that was written after the journal was read would seem ahead.
    const anchor = chooseAnchor(config, keys).then(async (settings) => ({
      settings,
      records: await readRecords(settings.places, keys),
    }));
    const records = await anchor.then(
      (read) => read.records,
      () => [],
    );
    const ledger: Finding[] = [];
    const seen: Look = await look(replicas, records).catch(async (error: unknown) => {
      if (!isLedgersFault(error)) throw error;
      ledger.push(fail('ledger', error));
      return { winner: await alone(replicas.state, records).catch(() => Promise.reject(error as Error)) };
    });
    if (ledger.length === 0)
      ledger.push(...(await examine('ledger', () => examineLedger(config, replicas, seen))));
    const { replica } = seen.winner;
    return [
      ...(await examine('state', () => examineState(config, seen, keys))),
      ...(await examine('journal', () => examineJournal(seen))),
      ...(await examine('database', () => examineDatabase(replicas.state))),
      ...ledger,
      ...(config.mirror
        ? await examine('storage', async () => (await import('./storage.ts')).examineStorage(config, replica))
        : []),
      ...(keys.length > 0
        ? await examine('anchor', async () => examineAnchor(config, seen.winner, await anchor, keys))
        : []),
      ...(await examine('clock', () => examineClock(replica))),
    ];
  });
}

function isLedgersFault(error: unknown): boolean {
  return error instanceof LedgerFault || (error instanceof Error && /^(the |")?ledger/.test(error.message));
}
