// Building the Go programs that go.mod names in its `tool` lines.

import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const MODULE = fileURLToPath(new URL('.', import.meta.url));
const BIN = fileURLToPath(new URL('../.cache/interop/', import.meta.url));

/** The path of a built program, such as `litewitness`. */
export const tool = (name) => join(BIN, name);

/** Go's own caches, which all checkouts share, make every build but the first quick. */
export function buildTools() {
  const [, version] = /^go (\S+)$/m.exec(readFileSync(join(MODULE, 'go.mod'), 'utf8'));
  const found = spawnSync('go', ['env', 'GOVERSION'], { cwd: '/', encoding: 'utf8' }).stdout?.trim();
  if (!found || found.localeCompare('go1.21', 'en', { numeric: true }) < 0) {
    throw new Error(
      `the interop tests need Go 1.21 or later, which fetches Go ${version} by itself; ` +
        `the PATH has ${found || 'no go command'}`,
    );
  }
  const env = { ...process.env, GOTOOLCHAIN: `go${version}`, GOWORK: 'off' };
  const { status } = spawnSync('go', ['build', '-buildvcs=false', '-o', BIN, 'tool'], {
    cwd: MODULE,
    env,
    stdio: ['ignore', 2, 2],
  });
  if (status !== 0) throw new Error('the Go programs of harness/ did not build; see above');
}

/** As vitest's global set-up. */
export default buildTools;
