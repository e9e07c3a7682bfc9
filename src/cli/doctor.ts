import { examineModes } from '../operations/doctor/files.ts';
import { examine, fail, type Finding, ok } from '../operations/doctor/finding.ts';
import { examineKey } from '../operations/doctor/keys.ts';
import { examineLedger } from '../operations/doctor/ledger.ts';
import { examineAnchor, examineClock, examineDatabase, examineState } from '../operations/doctor/state.ts';
import { closeKeys, openKeys } from '../service/keys.ts';
import { type Config, loadConfig } from '../config/load.ts';
import { withState } from '../service/open.ts';
import type { OwnKey } from '../engine/keys.ts';
import { command, config, json } from './command.ts';
import { EXIT_CODE } from './exit-code.ts';
import { print, printJson } from './io.ts';
import { prompt } from './prompt.ts';

export default command({
  options: { config, json },
  examples: [['doctor', 'Check the keys, files, state, ledger, anchor and clock, and change nothing']],
  async run(options) {
    const findings = await examine('config', () => examineAll(loadConfig(options.config)));
    if (options.json) printJson(findings.map(({ check, status, detail }) => ({ check, status, detail })));
    else
      print(
        findings.map(({ check, status, detail }) => `${status.padEnd(4)}  ${check.padEnd(9)}  ${detail}`),
      );
    const code = findings.find(({ status }) => status === 'fail')?.code;
    return code ? EXIT_CODE[code] : 0;
  },
});

async function examineAll(loaded: Config): Promise<Finding[]> {
  const findings = [ok('config', loaded.file)];
  const keys: OwnKey[] = await openKeys(loaded, { prompt }).catch((error: unknown) => {
    findings.push(fail('keys', error));
    return [];
  });
  try {
    for (const key of keys) findings.push(...(await examineKey(key)));
    findings.push(...examineModes(loaded));
    const stored = (): Promise<Finding[]> =>
      withState(loaded, async ({ replicas }) => {
        // This opens the ledger, which the other checks then take into account.
        const ledger = await examine('ledger', () => examineLedger(loaded, replicas));
        if (ledger.some(({ status }) => status === 'fail')) replicas.ledger = undefined;
        return [
          ...(await examine('state', () => examineState(loaded, replicas, keys))),
          ...(await examine('database', () => examineDatabase(replicas.state))),
          ...ledger,
          ...(keys.length > 0 ? await examine('anchor', () => examineAnchor(loaded, replicas, keys)) : []),
          ...(await examine('clock', () => examineClock(replicas.state))),
        ];
      });
    return [...findings, ...(await examine('state', stored))];
  } finally {
    await closeKeys(keys);
  }
}
