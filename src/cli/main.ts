#!/usr/bin/env node
// The `cosigner` command: finds the subcommand, runs it, and turns a refusal into an exit code.

import { CosignerError, explain } from '../errors.ts';
import { EXIT_CODE } from './exit-code.ts';
import { say } from './io.ts';
import { parse } from './parse.ts';
import { showProgress } from './progress-line.ts';

// A reader such as `head` may close the pipe early, which is not an error.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') return;
  say(`cosigner: cannot write the result: ${error.message}`);
  process.exit(3);
});
// A message that cannot be printed must not change the exit code.
process.stderr.on('error', () => undefined);

showProgress();

try {
  const run = await parse(process.argv.slice(2));
  process.exitCode = (await run?.()) ?? 0;
} catch (error) {
  if (!(error instanceof CosignerError)) throw error;
  say(`cosigner: ${explain(error)}`);
  process.exitCode = EXIT_CODE[error.code];
}
