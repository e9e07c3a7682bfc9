// Builds versitygw, the S3 server that the tests run, from its Go module into .cache/, and installs nothing.

import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';

const VERSION = 'v1.8.0';
const PROGRAM = fileURLToPath(new URL(`../.cache/versitygw-${VERSION}/versitygw`, import.meta.url));

/** The program's path. */
export function versitygw() {
  if (!existsSync(PROGRAM)) throw new Error(`${PROGRAM} is missing: run npm run test:postgres`);
  return PROGRAM;
}

/** Does nothing if the program is there. */
export function buildVersitygw(say) {
  if (existsSync(PROGRAM)) return;
  say('building the S3 server versitygw, which takes a minute or two the first time');
  // The tests need no speed, so the build optimises nothing.
  const flags = ['-gcflags=all=-N -l -dwarf=false', '-ldflags=-s -w'];
  execFileSync('go', ['install', ...flags, `github.com/versity/versitygw/cmd/versitygw@${VERSION}`], {
    stdio: ['ignore', 2, 2],
    env: { ...process.env, GOBIN: dirname(PROGRAM), CGO_ENABLED: '0', GOTOOLCHAIN: 'auto' },
  });
}
