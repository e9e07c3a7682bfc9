// Runs a build's command in this process. Loading its modules takes longer than nearly any command, and happens once.

import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pathToFileURL } from 'node:url';
import { vi } from 'vitest';

let runs = 0;
let last = Promise.resolve();

/** This gives `{ code, stdout, stderr }`. Commands take turns, because each has the whole process to itself. */
export function runCommand(root, args, options) {
  const result = last.then(() => run(join(root, 'dist/src/cli/main.js'), args, options));
  last = result.catch(() => {});
  return result;
}

async function run(main, args, { cwd, config, input = '' }) {
  const before = { argv: process.argv, cwd: process.cwd() };
  const output = { stdout: '', stderr: '' };
  const spies = [
    vi.spyOn(process, 'stdin', 'get').mockReturnValue(Readable.from([Buffer.from(input)])),
    // The handlers that the command sets for the rest of its life would outlast it.
    vi.spyOn(process, 'once').mockReturnThis(),
    ...Object.keys(output).flatMap((name) => [
      vi.spyOn(process[name], 'on').mockReturnThis(),
      vi.spyOn(process[name], 'write').mockImplementation((text) => ((output[name] += text), true)),
    ]),
    vi.spyOn(console, 'log').mockImplementation((text) => (output.stdout += `${text}\n`)),
  ];
  process.argv = [process.execPath, main, ...args];
  process.env.COSIGNER_CONFIG = config;
  process.chdir(cwd);
  try {
    await import(`${pathToFileURL(main).href}?run=${++runs}`);
    return { code: process.exitCode, ...output };
  } finally {
    for (const spy of spies) spy.mockRestore();
    Object.assign(process, { argv: before.argv, exitCode: undefined }).chdir(before.cwd);
    delete process.env.COSIGNER_CONFIG;
  }
}
