// Unpacks Debian's packages of Yubico's PKCS#11 module and shell into .cache/, and installs nothing.
// Debian 12 has them only in backports, so apt is run with sources and lists of its own.

import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const PACKAGES = [
  ...['yubihsm-pkcs11', 'libyubihsm2', 'libyubihsm-http2', 'libyubihsm-usb2'],
  ...['yubihsm-shell', 'libykhsmauth2', 'libpcsclite1', 'libedit2', 'libbsd0'],
];
const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';
/** A change to the list must not meet a folder that was filled from the old one. */
const VERSION = createHash('sha256').update(PACKAGES.join()).digest('hex').slice(0, 8);
const FOLDER = fileURLToPath(new URL(`../.cache/yubihsm-${VERSION}`, import.meta.url));

/** The paths of the module and of yubihsm-shell, and the folder of the libraries that they load. */
export function yubihsmModule() {
  const files = existsSync(FOLDER) ? readdirSync(FOLDER, { recursive: true }) : [];
  const find = (name) => {
    const file = files.find((path) => path.endsWith(`/${name}`));
    if (!file) throw new Error(`${FOLDER} has no ${name}: remove that folder, and run npm run test:devices`);
    return join(FOLDER, file);
  };
  return {
    module: find('yubihsm_pkcs11.so'),
    shell: find('bin/yubihsm-shell'),
    libraries: dirname(find('libyubihsm.so.2')),
  };
}

/** The Debian mirror and release that this machine uses, and the release's backports. */
function sources() {
  const format = ['--no-release-info', '--format', '$(REPO_URI) $(RELEASE)', 'Identifier: Packages'];
  const targets = execFileSync('apt-get', ['indextargets', ...format], { encoding: 'utf8' });
  const codename = execFileSync('sh', ['-c', '. /etc/os-release; printf %s "$VERSION_CODENAME"']);
  const own = targets.split('\n').find((line) => line.endsWith(` ${codename}`));
  if (!own) throw new Error(`apt has no source for the release "${codename}"`);
  return ['', '-backports'].map((suffix) => `deb [signed-by=${KEYRING}] ${own}${suffix} main\n`).join('');
}

function download(work) {
  mkdirSync(join(work, 'lists/partial'), { recursive: true });
  writeFileSync(join(work, 'sources.list'), sources());
  // The machine's hooks are for its own lists, so they are left out.
  writeFileSync(
    join(work, 'apt.conf'),
    `#clear APT::Update;
    Dir::Etc::SourceList "${work}/sources.list";
    Dir::Etc::SourceParts "/dev/null";
    Dir::State::Lists "${work}/lists";
    Dir::Cache "${work}";
    Acquire::Languages "none";
    `,
  );
  const apt = (...args) =>
    execFileSync('apt-get', ['-q', '-c', 'apt.conf', ...args], { cwd: work, stdio: ['ignore', 2, 2] });
  apt('update');
  apt('download', ...PACKAGES);
  return readdirSync(work).filter((name) => name.endsWith('.deb'));
}

/** Does nothing if the module is there. The rename leaves no half-filled folder behind. */
export function fetchYubihsmModule() {
  if (existsSync(FOLDER)) return;
  mkdirSync(dirname(FOLDER), { recursive: true });
  const work = mkdtempSync(`${FOLDER}-`);
  try {
    for (const file of download(work)) execFileSync('dpkg', ['-x', file, 'root'], { cwd: work });
    renameSync(join(work, 'root'), FOLDER);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}
