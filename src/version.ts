// This file reads the package's version, for `--version` and the User-Agent header.

import { createRequire } from 'node:module';

export function packageVersion(): string {
  return (createRequire(import.meta.url)('tlog-cosigner/package.json') as { version: string }).version;
}
