// `cosigner doctor` runs the checks in operations/doctor/ and prints their findings.

import { loadConfig } from '../config/load.ts';
import { examineAll } from '../operations/doctor/doctor.ts';
import { examine } from '../operations/doctor/finding.ts';
import { command, config, json } from './command.ts';
import { EXIT_CODE } from './exit-code.ts';
import { print, printJson } from './io.ts';
import { prompt } from './prompt.ts';

export default command({
  options: { config, json },
  examples: [['doctor', 'Check the keys, files, state, ledger, anchor and clock, and change nothing']],
  async run(options) {
    const findings = await examine('config', () => examineAll(loadConfig(options.config), prompt));
    if (options.json) printJson(findings.map(({ check, status, detail }) => ({ check, status, detail })));
    else
      print(
        findings.map(({ check, status, detail }) => `${status.padEnd(4)}  ${check.padEnd(9)}  ${detail}`),
      );
    const code = findings.find(({ status }) => status === 'fail')?.code;
    return code ? EXIT_CODE[code] : 0;
  },
});
