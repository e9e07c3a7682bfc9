// `cosigner doctor` runs the checks in operations/doctor/ and prints their findings.

import { loadConfig } from '../config/load.ts';
import { misconfigured } from '../errors.ts';
import { examineDevice } from '../operations/doctor/device.ts';
import { examineAll } from '../operations/doctor/doctor.ts';
import { examine, nextStep } from '../operations/doctor/finding.ts';
import { command, config, flag, json, value } from './command.ts';
import { EXIT_CODE } from './exit-code.ts';
import { print, printJson, say } from './io.ts';
import { confirm, prompt } from './prompt.ts';

/** Once writing is allowed, the first signal waits for the trial objects to be removed. */
async function mayWrite(question: string, allowed: boolean): Promise<boolean> {
  if (!allowed && !(await confirm?.(question))) return false;
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.once(signal, () => say('Finishing first, so that nothing is left on the token.'));
  return true;
}

export default command({
  options: {
    config,
    json,
    pkcs11: value('Check whether the device at this PKCS#11 URI will do. No config is read'),
    write: flag('With --pkcs11, write trial objects to the token and remove them, without asking'),
  },
  examples: [
    ['doctor', 'Check whether logs will be served, and say what to do next. It changes nothing'],
    ["doctor --pkcs11 'pkcs11:token=witness?module-name=softhsm2'", 'Check a device before you use it'],
  ],
  async run(options) {
    const { pkcs11: uri, write = false } = options;
    if (write && uri === undefined) throw misconfigured('--write needs --pkcs11');
    const findings =
      uri === undefined
        ? await examine('config', () => examineAll(loadConfig(options.config), prompt))
        : await examineDevice(uri, { prompt, mayWrite: (question) => mayWrite(question, write) });
    const width = Math.max(9, ...findings.map(({ check }) => check.length));
    if (options.json) printJson(findings.map(({ check, status, detail }) => ({ check, status, detail })));
    else
      print(
        findings.map(({ check, status, detail }) => `${status.padEnd(4)}  ${check.padEnd(width)}  ${detail}`),
      );
    const next = uri === undefined && !options.json && nextStep(findings);
    if (next) print(['', `Next: ${next}.`]);
    const code = findings.find(({ status }) => status === 'fail')?.code;
    return code ? EXIT_CODE[code] : 0;
  },
});
