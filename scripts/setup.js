// Makes a clone ready for `npm start` or the tests: system packages, node_modules, then the build.
// It runs before any dependency is installed, so it imports none.

import { spawnSync } from 'node:child_process';
import { existsSync, lstatSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildKryopticModule } from './kryoptic-module.js';
import { isPresent, missingPackages } from './system-packages.js';
import { fetchYubihsmModule } from './yubihsm-module.js';

/** For each purpose, code that fails unless its native addons are compiled for this Node. */
const ADDON_CHECKS = {
  start: "new (require('better-sqlite3'))(':memory:')",
  test: "new (require('better-sqlite3'))(':memory:'); require('pkcs11js')",
  browser: "new (require('better-sqlite3'))(':memory:')",
  systemd: "new (require('better-sqlite3'))(':memory:'); require('pkcs11js')",
  bench: "new (require('better-sqlite3'))(':memory:'); require('pkcs11js')",
  devices: "new (require('better-sqlite3'))(':memory:'); require('pkcs11js')",
  interop: "new (require('better-sqlite3'))(':memory:')",
  postgres: "new (require('better-sqlite3'))(':memory:')",
  upgrade: "new (require('better-sqlite3'))(':memory:'); require('pkcs11js')",
};

const say = (message) => console.error(`setup: ${message}`);
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));

function fail(message) {
  say(message);
  process.exit(1);
}

/** Whether the command succeeded. Its output goes to standard error, like ours. */
function run([command, ...args], env) {
  return spawnSync(command, args, { stdio: ['inherit', 2, 2], env: { ...process.env, ...env } }).status === 0;
}

function checkNode() {
  const oldest = readJson('package.json').engines.node.replace('>=', '');
  if (process.versions.node.localeCompare(oldest, 'en', { numeric: true }) < 0) {
    fail(`this is Node ${process.versions.node}; install ${oldest} or later`);
  }
}

function aptInstall(packages) {
  const isRoot = process.getuid?.() === 0;
  if (!isPresent('apt-get') || !(isRoot || isPresent('sudo'))) return;
  say(`installing ${packages.join(', ')} with ${isRoot ? '' : 'sudo '}apt-get`);
  // Without a terminal nobody can answer sudo's prompt.
  const sudo = isRoot ? [] : ['sudo', ...(process.stdin.isTTY ? [] : ['-n'])];
  const apt = [
    ...sudo,
    'env',
    'DEBIAN_FRONTEND=noninteractive',
    'apt-get',
    '-q',
    '-o',
    'DPkg::Lock::Timeout=120',
  ];
  // One broken source fails the update, yet the packages may be in another.
  run([...apt, 'update']);
  run([...apt, 'install', '-y', '--no-install-recommends', ...packages]);
}

function installPackages(level, purposes) {
  const before = missingPackages(level, purposes);
  if (before.length > 0) aptInstall(before);
  const missing = missingPackages(level, purposes);
  if (missing.length === 0) return;
  const mend = `on Debian or Ubuntu, run as root: apt-get install ${missing.join(' ')}`;
  if (level === 'needed') fail(`cannot install ${missing.join(', ')}; ${mend}`);
  say(`going on without ${missing.join(', ')} (optional); ${mend}`);
}

/** Why node_modules must be installed, if it must. Compares versions: a checkout changes files' times. */
function staleness(purpose) {
  const record = 'node_modules/.package-lock.json';
  if (!existsSync(record)) return 'node_modules is missing or unfinished';
  const installed = readJson(record).packages;
  const differs = ([path, { version, optional }]) =>
    path in installed ? installed[path].version !== version : path !== '' && !optional;
  if (Object.entries(readJson('package-lock.json').packages).some(differs)) {
    return 'node_modules differs from package-lock.json';
  }
  if (spawnSync(process.execPath, ['-e', ADDON_CHECKS[purpose]]).status !== 0) {
    return 'the native addons do not load in this Node';
  }
  return undefined;
}

function installModules(reason) {
  // npm would empty the folder behind the link, which another checkout is using.
  if (lstatSync('node_modules', { throwIfNoEntry: false })?.isSymbolicLink()) {
    fail(`${reason}, and node_modules is a link; remove the link, or run npm ci where it points`);
  }
  say(`${reason}; running npm ci, which builds too (compiling SQLite can take a few minutes)`);
  // With Node's own headers, node-gyp has nothing to download.
  const prefix = dirname(dirname(process.execPath));
  const env = existsSync(join(prefix, 'include/node/node.h')) ? { npm_config_nodedir: prefix } : {};
  // `npm run` exports the user's setting for global installs, which npm ci rejects: package.json has ours.
  delete process.env.npm_config_allow_scripts;
  if (!run(['npm', 'ci', '--include=dev', '--include=optional'], env)) fail('npm ci failed; see above');
}

function fetchDeviceModules() {
  try {
    fetchYubihsmModule();
  } catch (error) {
    fail(`cannot get Yubico's module, which needs Debian 12 or later and its apt: ${error.message}`);
  }
  try {
    buildKryopticModule(say);
  } catch (error) {
    fail(`cannot build Kryoptic, which needs a recent Rust and its cargo: ${error.message}`);
  }
}

function build() {
  say('building');
  if (!run(['npm', 'run', '--silent', 'build'])) fail('the build failed; see above');
}

const purpose = process.argv[2];
if (!Object.hasOwn(ADDON_CHECKS, purpose)) {
  fail(`usage: node scripts/setup.js ${Object.keys(ADDON_CHECKS).join('|')}`);
}
process.chdir(fileURLToPath(new URL('..', import.meta.url)));
checkNode();
const stale = staleness(purpose);
installPackages('needed', stale ? [purpose, 'addons'] : [purpose]);
installPackages('wanted', [purpose]);
if (purpose === 'devices') fetchDeviceModules();
if (stale) installModules(stale);
else build();
