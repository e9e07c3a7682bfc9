// This file creates private key files, and opens one as a signer or as a TLS key.

import { type KeyObject, randomBytes, sign } from 'node:crypto';
import { closeSync, createReadStream, fsyncSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { isNative, privateKeyObject, SEED_BYTES } from './algorithms.ts';
import { encodeKeyFile, MAX_KEY_FILE_BYTES, parseKeyFile, type PrivateKey, publicKeyOf } from './key-file.ts';
import { sodiumSigner } from './libsodium.ts';
import { softwareSigner } from './memory.ts';
import { threadedMlDsaSigner } from './ml-dsa-threads.ts';
import { type Algorithm, type Signer, SignerError } from './signer.ts';

const ERROR_HINTS: Partial<Record<string, string>> = {
  EACCES: 'permission is denied; check the owner and mode of the file and its folder',
  EEXIST: 'it exists already, and a key is never overwritten; use it or choose another path',
  EISDIR: 'it is a folder; name the file',
  ENOENT: 'no such file or folder; check the path',
  ENOSPC: 'the disk is full; make room',
  ENOTDIR: 'a part of the path is not a folder; check the path',
  EROFS: 'the file system is read-only; choose another path',
};

export async function openFileSigner(path: string, algorithm: Algorithm): Promise<Signer> {
  const { seed } = await readKey(path, algorithm);
  // noble makes no constant-time claim, so it signs only where OpenSSL cannot.
  if (!isNative(algorithm)) return threadedMlDsaSigner(seed);
  const key = privateKeyObject(algorithm, seed);
  // An Ed25519 signature takes less time than a hand-over to the thread pool, so it is made here.
  const signs = algorithm === 'ed25519' ? sign : promisify(sign);
  const bySodium = algorithm === 'ed25519' ? sodiumSigner(seed) : undefined;
  return softwareSigner(
    algorithm,
    publicKeyOf({ algorithm, seed }),
    bySodium ?? ((message) => signs(null, message, key)),
  );
}

/** Reads an Ed25519 key for TLS. Node's TLS needs the private key itself, and cannot use a `Signer`. */
export async function readTlsKey(path: string): Promise<KeyObject> {
  return privateKeyObject('ed25519', (await readKey(path, 'ed25519')).seed);
}

/** Writes a new key as PKCS#8 PEM that only its owner can read. It is on disk when this returns. */
export function createKeyFile(path: string, algorithm: Algorithm): void {
  const pem = encodeKeyFile({ algorithm, seed: randomBytes(SEED_BYTES) });
  let fd: number | undefined;
  try {
    fd = openSync(path, 'wx', 0o600);
    syncAndClose(fd, pem);
    syncAndClose(openSync(dirname(path), 'r'));
  } catch (error) {
    // A partly written file is removed, because the next attempt would refuse to overwrite it.
    if (fd !== undefined) rmSync(path, { force: true });
    throw failure('create', path, error);
  }
}

async function readKey(path: string, algorithm: Algorithm): Promise<PrivateKey> {
  try {
    // `end` is inclusive, so this reads one byte past the limit. That lets the parser refuse a file that is
    // too large or endless.
    const key = parseKeyFile(await buffer(createReadStream(path, { end: MAX_KEY_FILE_BYTES })));
    if (key.algorithm !== algorithm) {
      throw new SignerError(
        'config',
        `it holds an ${key.algorithm} key, not ${algorithm}; change the key's "algorithm" or its "path"`,
      );
    }
    return key;
  } catch (error) {
    throw failure('use', path, error);
  }
}

function syncAndClose(fd: number, content?: string): void {
  try {
    if (content !== undefined) writeFileSync(fd, content);
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

function failure(verb: string, path: string, error: unknown): SignerError {
  // A key pasted where its path belongs must not be echoed.
  if (/PRIVATE[ +]KEY[-+]/.test(path)) {
    return new SignerError(
      'config',
      'a key file\'s "path" is a private key; save it in a file and name that',
    );
  }
  const { code = 'an unknown error' } = error as NodeJS.ErrnoException;
  const cause =
    error instanceof SignerError ? error.message : (ERROR_HINTS[code] ?? `${code}; check the path and disk`);
  return new SignerError('config', `cannot ${verb} the key file ${JSON.stringify(path)}: ${cause}`);
}
