// Release 1.0.0 is built once from this repository's history, and kept in .cache/.

import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const COMMIT = '0456dbc';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** It lies inside the checkout, so that it finds the present node_modules. */
export const RELEASE = join(ROOT, '.cache', `release-${COMMIT}`);

export function setup() {
  if (existsSync(RELEASE)) return;
  if (spawnSync('git', ['cat-file', '-e', `${COMMIT}^{commit}`], { cwd: ROOT }).status !== 0) {
    throw new Error(
      `Release 1.0.0 is commit ${COMMIT}, which git does not find. In a shallow clone, run "git fetch --unshallow".`,
    );
  }
  mkdirSync(join(ROOT, '.cache'), { recursive: true });
  // The folder gets its name only when it is whole, so an interrupted build is never used.
  const work = mkdtempSync(`${RELEASE}.partial-`);
  try {
    const archive = execFileSync('git', ['archive', COMMIT], { cwd: ROOT, maxBuffer: Infinity });
    execFileSync('tar', ['-x'], { cwd: work, input: archive });
    const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
    execFileSync(process.execPath, [tsc], { cwd: work, stdio: ['ignore', 2, 2] });
    if (!existsSync(RELEASE)) renameSync(work, RELEASE);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}
