// Each earlier release is built once from this repository's history, and kept in .cache/. Both call themselves 1.0.0, so
// the tests name them by their state format.

import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { localHeaders } from '../../scripts/system-packages.js';

const COMMITS = { 1: '0456dbc', 2: '54f1717' };
const DRIVER_VERSION = '12.11.1';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** The driver is compiled for one major version of Node. */
const cached = (name) => join(ROOT, '.cache', `${name}-abi${process.versions.modules}`);
const DRIVER = cached(`better-sqlite3-${DRIVER_VERSION}`);
/** A build lies inside the checkout, so that it finds its other dependencies in the present node_modules. */
export const releaseOf = (format) => cached(`release-${COMMITS[format]}`);

export function setup() {
  for (const format of [1, 2]) buildOnce(format);
}

/** This gives the folder of a release, and builds it if need be. */
export function buildOnce(format) {
  if (format === 1) makeOnce(DRIVER, installDriver);
  makeOnce(releaseOf(format), (cwd) => buildRelease(format, cwd));
  return releaseOf(format);
}

/** The folder gets its name only when it is whole, so an interrupted build is never used. */
function makeOnce(folder, fill) {
  if (existsSync(folder)) return;
  mkdirSync(join(ROOT, '.cache'), { recursive: true });
  const work = mkdtempSync(`${folder}.partial-`);
  try {
    fill(work);
    if (!existsSync(folder)) renameSync(work, folder);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

function installDriver(cwd) {
  console.error('Compiling better-sqlite3 for the release of format 1. This happens once.');
  const manifest = {
    dependencies: { 'better-sqlite3': DRIVER_VERSION },
    allowScripts: { 'better-sqlite3': true },
  };
  writeFileSync(join(cwd, 'package.json'), JSON.stringify(manifest));
  // These settings download no binary, and skip minutes of optimisation.
  const build = { npm_config_build_from_source: 'true', CFLAGS: '-O0', CXXFLAGS: '-O0', JOBS: 'max' };
  // `npm run` exports the user's setting for global installs, which npm rejects in a project.
  const env = { ...process.env, ...localHeaders(), ...build, npm_config_allow_scripts: undefined };
  execFileSync('npm', ['install', '--prefix=.', '--loglevel=error'], { cwd, env, stdio: ['ignore', 2, 2] });
}

function buildRelease(format, cwd) {
  const commit = COMMITS[format];
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT }).status !== 0) {
    throw new Error(
      `The release of format ${format} is commit ${commit}, which git does not find. In a shallow clone, run "git fetch --unshallow".`,
    );
  }
  const archive = execFileSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: Infinity });
  execFileSync('tar', ['-x'], { cwd, input: archive });
  if (format === 1) symlinkSync(join('..', basename(DRIVER), 'node_modules'), join(cwd, 'node_modules'));
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  execFileSync(process.execPath, [tsc, '--noCheck'], { cwd, stdio: ['ignore', 2, 2] });
}
