// Resolves the paths that people write in a config or a PKCS#11 URI.

import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

/** `~/` is the home folder, unless `baseDir` has a folder named `~`, which is what release 1.0.0 took it for. */
export function resolvePath(baseDir: string, path: string): string {
  const isHome = path.startsWith('~/') && !existsSync(join(baseDir, '~'));
  return isHome ? join(homedir(), path.slice(2)) : resolve(baseDir, path);
}
