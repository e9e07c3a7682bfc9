#!/usr/bin/env node
// The `cosigner` command: finds the subcommand, runs it, and turns a refusal into an exit code.

import { CosignerError, type ErrorCode, explain } from '../errors.ts';
import { say } from './io.ts';
import { parse } from './parse.ts';

const EXIT_CODE: Record<ErrorCode, number> = {
  'too-large': 1,
  malformed: 1,
  'unknown-log': 1,
  'bad-signature': 1,
  'no-quorum': 1,
  refused: 1,
  unsupported: 2,
  conflict: 1,
  inconsistent: 1,
  busy: 1,
  config: 2,
  unavailable: 3,
  held: 3,
};

// A reader such as `head` may leave early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') return;
  say(`cosigner: cannot write the result: ${error.message}`);
  process.exit(3);
});

try {
  const run = await parse(process.argv.slice(2));
  process.exitCode = (await run?.()) ?? 0;
} catch (error) {
  if (!(error instanceof CosignerError)) throw error;
  say(`cosigner: ${explain(error)}`);
  process.exitCode = EXIT_CODE[error.code];
}
