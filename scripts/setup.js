// Makes a clone ready for `npm start` or the tests: system packages, node_modules, then the build.
// It runs before any dependency is installed, so it imports none.

import { spawnSync } from 'node:child_process';
import { existsSync, lstatSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildKryopticModule } from './kryoptic-module.js';
import { isPresent, localHeaders, missingPackages } from './system-packages.js';
import { buildVersitygw } from './versitygw.js';
import { fetchYubihsmModule } from './yubihsm-module.js';

const PURPOSES = [
  'start',
  'test',
  'browser',
  'systemd',
  'bench',
  'devices',
  'interop',
  'postgres',
  'upgrade',
];
/** These purposes cannot do without pkcs11js, which is the one package that npm compiles. */
const TOKEN_PURPOSES = ['test', 'systemd', 'bench', 'devices', 'upgrade'];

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
function staleness(needsToken) {
  const record = 'node_modules/.package-lock.json';
  if (!existsSync(record)) return 'node_modules is missing or unfinished';
  const installed = readJson(record).packages;
  const differs = ([path, { version, optional }]) =>
    path in installed ? installed[path].version !== version : path !== '' && !optional;
  if (Object.entries(readJson('package-lock.json').packages).some(differs)) {
    return 'node_modules differs from package-lock.json';
  }
  if (needsToken && spawnSync(process.execPath, ['-e', "require('pkcs11js')"]).status !== 0) {
    return 'pkcs11js does not load in this Node';
  }
  return undefined;
}

function installModules(reason) {
  // npm would empty the folder behind the link, which another checkout is using.
  if (lstatSync('node_modules', { throwIfNoEntry: false })?.isSymbolicLink()) {
    fail(`${reason}, and node_modules is a link; remove the link, or run npm ci where it points`);
  }
  say(`${reason}; running npm ci, which builds too and takes about a minute`);
  // `npm run` exports the user's setting for global installs, which npm ci rejects: package.json has ours.
  delete process.env.npm_config_allow_scripts;
  if (!run(['npm', 'ci', '--include=dev', '--include=optional'], localHeaders()))
    fail('npm ci failed; see above');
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

function buildS3Server() {
  try {
    buildVersitygw(say);
  } catch (error) {
    fail(`cannot build the S3 server versitygw, which needs Go 1.21 or later: ${error.message}`);
  }
}

function build() {
  say('building');
  if (!run(['npm', 'run', '--silent', 'build'])) fail('the build failed; see above');
}

const purpose = process.argv[2];
if (!PURPOSES.includes(purpose)) {
  fail(`usage: node scripts/setup.js ${PURPOSES.join('|')}`);
}
process.chdir(fileURLToPath(new URL('..', import.meta.url)));
checkNode();
const needsToken = TOKEN_PURPOSES.includes(purpose);
const stale = staleness(needsToken);
installPackages('needed', stale && needsToken ? [purpose, 'pkcs11js'] : [purpose]);
installPackages('wanted', stale ? [purpose, 'pkcs11js'] : [purpose]);
if (purpose === 'devices') fetchDeviceModules();
if (purpose === 'postgres') buildS3Server();
if (stale) installModules(stale);
else build();
