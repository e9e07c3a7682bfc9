// Builds Kryoptic's PKCS#11 module from its crate into .cache/, and installs nothing.
// ML-DSA needs OpenSSL 3.5, which Debian 12 lacks, so that is built from a crate too and linked in.

import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const CRATES = { kryoptic: '1.5.4', 'openssl-src': '300.5.4' };
const MODULE = fileURLToPath(
  new URL(`../.cache/kryoptic-${CRATES.kryoptic}/libkryoptic_pkcs11.so`, import.meta.url),
);
// The tests need no speed and few algorithms, so both builds leave out what they can, and optimise nothing.
const FEATURES = ['sqlitedb', 'ecc_all', 'hash_all', 'mldsa'].map((name) => `kryoptic-lib/${name}`);
const LEFT_OUT_OF_OPENSSL = `
  apps argon2 aria asm async atexit bf blake2 camellia cast cmp cms comp ct deprecated des dgram docs dsa ec2m
  engine http idea legacy md4 mdc2 ml-kem module ocb ocsp quic rc2 rc4 rfc3779 rmd160 scrypt seed shared siphash
  siv slh-dsa sm2 sm3 sm4 sock srp tests ts ui-console whirlpool`;

/** The module's path. */
export function kryopticModule() {
  if (!existsSync(MODULE)) throw new Error(`${MODULE} is missing: run npm run test:devices`);
  return MODULE;
}

/** Has cargo download the crates, and copies each to a folder of its name in `work`. */
function download(work) {
  const dependencies = Object.entries(CRATES).map(
    ([name, version]) => `${name} = { version = "=${version}", default-features = false }`,
  );
  const manifest = ['[package]', 'name = "sources"', 'edition = "2024"', '[lib]', 'path = "none.rs"'];
  const cwd = join(work, 'sources');
  mkdirSync(cwd);
  writeFileSync(join(cwd, 'Cargo.toml'), [...manifest, '[dependencies]', ...dependencies].join('\n'));
  const options = { cwd, stdio: ['ignore', 'pipe', 2], maxBuffer: Infinity };
  const { packages } = JSON.parse(execFileSync('cargo', ['metadata', '-q', '--format-version=1'], options));
  for (const { name, manifest_path: path } of packages) {
    if (Object.hasOwn(CRATES, name)) cpSync(dirname(path), join(work, name), { recursive: true });
  }
}

function buildOpenssl(cwd) {
  // Its chatter is shown only in the error of a step that fails.
  const run = (command, ...args) => execFileSync(command, args, { cwd, stdio: ['ignore', 'ignore', 'pipe'] });
  const without = LEFT_OUT_OF_OPENSSL.match(/\S+/g).map((name) => `no-${name}`);
  run('perl', 'Configure', ...without, 'CFLAGS=-fPIC -O0 -w -pipe');
  for (const target of ['build_generated', 'libcrypto.a']) run('make', `-j${availableParallelism()}`, target);
}

/** Returns the module's path. The crate's lock file pins all that it depends on. */
function buildCrate(cwd, openssl) {
  const features = [...FEATURES, 'ossl/ossl-sys'].join();
  const flags = ['--locked', '--no-default-features', `--features=${features}`, '--target-dir=target'];
  execFileSync('cargo', ['build', '-q', '--release', ...flags], {
    cwd,
    stdio: ['ignore', 2, 2],
    env: { ...process.env, KRYOPTIC_OPENSSL_SOURCES: openssl, CARGO_PROFILE_RELEASE_OPT_LEVEL: '0' },
  });
  return join(cwd, 'target/release/libkryoptic_pkcs11.so');
}

/** Does nothing if the module is there. Only the finished module is kept. */
export function buildKryopticModule(say) {
  if (existsSync(MODULE)) return;
  say('building Kryoptic and its OpenSSL, which takes a few minutes the first time');
  mkdirSync(dirname(MODULE), { recursive: true });
  const work = mkdtempSync(`${MODULE}-`);
  try {
    download(work);
    const openssl = join(work, 'openssl-src/openssl');
    buildOpenssl(openssl);
    renameSync(buildCrate(join(work, 'kryoptic'), openssl), MODULE);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}
