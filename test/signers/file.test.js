import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { toSpki } from '../../signers/algorithms.ts';
import { createKeyFile, openFileSigner } from '../../signers/file.ts';
import { publicKeyBlob } from '../../signers/openssh.ts';
import { signerContract } from '../support/signer-contract.js';
import { tempDir } from '../support/temp.js';

vi.mock('node:fs', async (original) => {
  const real = await original();
  return { ...real, fsyncSync: vi.fn(real.fsyncSync) };
});

const tool = (command, ...args) => execFileSync(command, args, { stdio: 'pipe' });
const newPath = () => join(tempDir(), 'key');

function created(algorithm) {
  const path = newPath();
  createKeyFile(path, algorithm);
  return path;
}

function sshKey(type, passphrase = '') {
  const path = newPath();
  tool('ssh-keygen', '-q', '-t', type, '-N', passphrase, '-f', path);
  return path;
}

function openssl(...args) {
  const path = newPath();
  tool('openssl', ...args, '-out', path);
  return path;
}

const opensslPublicKey = (path) => tool('openssl', 'pkey', '-in', path, '-pubout', '-outform', 'DER');

describe.each(['ed25519', 'ml-dsa-44'])('%s', (algorithm) => {
  signerContract('file', algorithm, () => openFileSigner(created(algorithm), algorithm));

  test('makes a new key each time, for its owner only', () => {
    const [one, two] = [created(algorithm), created(algorithm)];
    expect(fs.statSync(one).mode & 0o777).toBe(0o600);
    expect(fs.readFileSync(one)).not.toEqual(fs.readFileSync(two));
  });
});

describe('creating a key file', () => {
  test('never overwrites', () => {
    const path = created('ed25519');
    const before = fs.readFileSync(path);
    expect(() => createKeyFile(path, 'ed25519')).toThrow(/exists already/);
    expect(fs.readFileSync(path)).toEqual(before);
  });

  test('does not write through a dangling link', () => {
    const [link, target] = [newPath(), newPath()];
    fs.symlinkSync(target, link);
    expect(() => createKeyFile(link, 'ed25519')).toThrow(/exists already/);
    expect(fs.existsSync(target)).toBe(false);
  });

  test('syncs the written file, then its folder', () => {
    const synced = [];
    const record = (fd) => synced.push(fs.fstatSync(fd));
    fs.fsyncSync.mockImplementationOnce(record).mockImplementationOnce(record);
    const path = created('ed25519');
    const { ino, size } = fs.statSync(path);
    expect(synced).toMatchObject([{ ino, size }, { ino: fs.statSync(join(path, '..')).ino }]);
  });

  test('leaves nothing behind when the disk fails', () => {
    const path = newPath();
    fs.fsyncSync.mockImplementationOnce(() => {
      throw Object.assign(new Error('full'), { code: 'ENOSPC' });
    });
    expect(() => createKeyFile(path, 'ed25519')).toThrow(/disk is full/);
    expect(fs.existsSync(path)).toBe(false);
  });

  test('names a missing folder', () => {
    expect(() => createKeyFile(join(newPath(), 'key'), 'ed25519')).toThrow(/no such file or folder/);
  });
});

describe("other tools' keys", () => {
  test.each([
    ['ours', () => created('ed25519')],
    ['its own', () => openssl('genpkey', '-algorithm', 'ed25519')],
  ])('OpenSSL finds the same public key in a file of %s', async (_, make) => {
    const path = make();
    const { publicKey } = await openFileSigner(path, 'ed25519');
    expect(toSpki('ed25519', publicKey)).toEqual(opensslPublicKey(path));
  });

  test("ssh-keygen's key has the public key of its .pub file", async () => {
    const path = sshKey('ed25519');
    const { publicKey } = await openFileSigner(path, 'ed25519');
    expect(publicKeyBlob(publicKey).toString('base64')).toBe(
      fs.readFileSync(`${path}.pub`, 'utf8').split(' ')[1],
    );
  });
});

test.each([
  ['a missing file', newPath, /no such file/],
  ['a folder', tempDir, /is a folder/],
  ['an endless file', () => '/dev/zero', /too large/],
  ['the wrong algorithm', () => created('ml-dsa-44'), /ml-dsa-44 key, not ed25519/],
  ['an encrypted OpenSSH key', () => sshKey('ed25519', 'passphrase'), /encrypted.*ssh-keygen -p/],
  ['an OpenSSH ECDSA key', () => sshKey('ecdsa'), /neither/],
  ['an OpenSSH public key', () => `${sshKey('ed25519')}.pub`, /a public key/],
  ['a PEM public key', () => openssl('pkey', '-in', created('ed25519'), '-pubout'), /a public key/],
  ['an X25519 key', () => openssl('genpkey', '-algorithm', 'x25519'), /neither/],
  ['a SEC 1 key', () => openssl('ecparam', '-name', 'prime256v1', '-genkey'), /neither/],
  [
    'encrypted PKCS#8',
    () => openssl('genpkey', '-algorithm', 'ed25519', '-aes256', '-pass', 'pass:passphrase'),
    /encrypted.*openssl pkey/,
  ],
])('refuses %s, naming the path and the cause', async (_, make, cause) => {
  const path = make();
  const error = await openFileSigner(path, 'ed25519').catch((thrown) => thrown);
  expect(error).toMatchObject({ name: 'SignerError', kind: 'config', message: expect.stringMatching(cause) });
  expect(error.message).toContain(path);
});

test('does not echo a key that was given as the path', async () => {
  const pem = fs.readFileSync(created('ed25519'), 'utf8');
  const { message } = await openFileSigner(pem, 'ed25519').catch((thrown) => thrown);
  expect(message).toMatch(/save it in a file/);
  expect(message).not.toContain(pem.split('\n')[1]);
});
