// What each purpose needs from the system. To add a need, add a row.

import { existsSync, readdirSync } from 'node:fs';
import { machine } from 'node:os';
import { delimiter, dirname, join } from 'node:path';

const LIBRARIES = `/usr/lib/${machine()}-linux-gnu`;

/** A program of the newest PostgreSQL server, which Debian keeps off the PATH. Elsewhere, just its name. */
export function postgresProgram(name) {
  const root = '/usr/lib/postgresql';
  const versions = existsSync(root) ? readdirSync(root).sort((a, b) => b - a) : [];
  const bin = versions
    .map((version) => join(root, version, 'bin'))
    .find((dir) => existsSync(join(dir, 'initdb')));
  return bin ? join(bin, name) : name;
}

/**
 * `apt` is the Debian and Ubuntu package, and `has` a command or an absolute path that shows it is there.
 * Set-up fails without it for the purposes in `needed`, and goes on for those in `wanted`.
 * The purpose `pkcs11js` is added whenever that addon is about to be compiled.
 */
const PACKAGES = [
  { apt: 'g++', has: 'g++', needed: ['pkcs11js', 'test', 'devices', 'upgrade'], wanted: ['pkcs11js'] },
  { apt: 'make', has: 'make', needed: ['pkcs11js', 'test', 'devices', 'upgrade'], wanted: ['pkcs11js'] },
  { apt: 'python3', has: 'python3', needed: ['pkcs11js', 'test', 'upgrade'], wanted: ['pkcs11js'] },
  {
    apt: 'softhsm2',
    has: 'softhsm2-util',
    needed: ['test', 'systemd', 'bench', 'upgrade', 'devices'],
    wanted: ['start'],
  },
  { apt: 'opensc', has: 'pkcs11-tool', needed: ['test', 'devices'] },
  { apt: 'libp11-kit-dev', has: '/usr/include/p11-kit-1/p11-kit/pkcs11.h', needed: ['test'] },
  { apt: 'p11-kit-modules', has: `${LIBRARIES}/p11-kit-proxy.so`, needed: ['devices'] },
  // Kryoptic's build needs these three. It also needs Rust, of which Debian 12's is too old.
  { apt: 'perl', has: 'prove', needed: ['devices'] },
  { apt: 'libclang-dev', has: '/usr/share/doc/libclang-dev/copyright', needed: ['devices'] },
  { apt: 'libsqlite3-dev', has: '/usr/include/sqlite3.h', needed: ['devices'] },
  { apt: 'openssh-client', has: 'ssh-agent', needed: ['test', 'interop', 'bench'] },
  // It also brings the libcurl that Yubico's module loads.
  { apt: 'curl', has: 'curl', needed: ['test', 'interop', 'devices'] },
  { apt: 'openssl', has: 'openssl', needed: ['test', 'interop', 'postgres'] },
  { apt: 'golang-go', has: 'go', needed: ['interop', 'bench', 'postgres'] },
  { apt: 'util-linux', has: 'prlimit', needed: ['test', 'postgres', 'upgrade'] },
  { apt: 'p11-kit', has: 'p11-kit', needed: ['devices'] },
  { apt: 'git', has: 'git', needed: ['upgrade'] },
  {
    apt: 'postgresql',
    get has() {
      return postgresProgram('initdb');
    },
    needed: ['postgres', 'upgrade'],
  },
  { apt: 'chromium', has: process.env.COSIGNER_CHROMIUM ?? '/usr/bin/chromium', needed: ['browser'] },
  { apt: 'systemd', has: 'systemd-analyze', needed: ['systemd'] },
];

export function isPresent(name) {
  if (name.startsWith('/')) return existsSync(name);
  return (process.env.PATH ?? '').split(delimiter).some((dir) => existsSync(join(dir, name)));
}

/** The environment that points node-gyp to this Node's own headers, so that it has nothing to download. */
export function localHeaders() {
  const prefix = dirname(dirname(process.execPath));
  return existsSync(join(prefix, 'include/node/node.h')) ? { npm_config_nodedir: prefix } : {};
}

/** The absent packages that are `needed` or `wanted` for any of these purposes. */
export function missingPackages(level, purposes) {
  return PACKAGES.filter((row) => row[level]?.some((purpose) => purposes.includes(purpose)))
    .filter(({ has }) => !isPresent(has))
    .map(({ apt }) => apt);
}
