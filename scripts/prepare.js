// npm's `prepare` step: builds dist/ after `npm ci`, before `npm pack`, and for an install from a git URL.

import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';

function npm(...args) {
  const { status } = spawnSync('npm', args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(1);
}

const hasCompiler = () => existsSync('node_modules/typescript');

// For a global install from git, npm leaves the development dependencies out of its temporary clone.
// Without --install-links it also links to that clone and then deletes it, so building would not help.
const { npm_config_global: global, npm_config_install_links: copies } = process.env;
if (global === 'true' && copies === 'true' && !existsSync('node_modules')) {
  // npm takes this setting for global installs only, and no script runs in this one.
  delete process.env.npm_config_allow_scripts;
  npm('ci', '--no-global', '--prefix=.', '--include=dev', '--ignore-scripts');
}

if (hasCompiler()) {
  // An install from git runs this twice. Checking the types would take most of that time, and CI does it.
  npm('run', '--silent', 'build', '--', '--noCheck');
} else if (!existsSync('dist')) {
  console.error(
    'tlog-cosigner cannot be built without TypeScript. ' +
      'Add --install-links to a global install; in a clone, run npm ci --include=dev first.',
  );
  process.exit(1);
}
