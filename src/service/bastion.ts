// Loads or generates the key with which we authenticate to bastions, and reads the certificates that we trust for them.

import { createPublicKey, type KeyObject } from 'node:crypto';
import { existsSync } from 'node:fs';
import { createKeyFile, readTlsKey } from '../../signers/file.ts';
import { normalizeSaved } from '../../signers/saved-text.ts';
import { fromSigner, misconfigured, within } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { fingerprint, type Vkey } from '../formats/vkey.ts';
import { type Config, pathIn } from '../config/load.ts';

/** `hash` is the key hash that a bastion's operator must allow. It is also the first segment of our URL path there. */
export async function bastionKey(
  config: Config,
  ownKeys: readonly Vkey[],
  { generate = false } = {},
): Promise<{ key: KeyObject; hash: string } | undefined> {
  if (!config.bastion) return undefined;
  const path = pathIn(config, config.bastion.key);
  const refuse = (message: string): Error => misconfigured(`${config.file}: bastion.key: ${message}`);
  if (!generate && !existsSync(path))
    throw refuse(`there is no key at ${path}. Run "cosigner init" to make it`);
  let key: KeyObject;
  try {
    if (!existsSync(path)) createKeyFile(path, 'ed25519');
    key = await readTlsKey(path);
  } catch (error) {
    throw fromSigner(error);
  }
  const hash = fingerprint(createPublicKey(key).export({ format: 'der', type: 'spki' }).subarray(-32));
  if (ownKeys.some(({ publicKey }) => fingerprint(publicKey) === hash))
    throw refuse('this key cosigns. Name a new file, and run "cosigner init"');
  return { key, hash };
}

/** Node ignores what is not PEM, and would then only say that the bastion's certificate is not trusted. */
export function bastionCa(config: Config): Buffer | undefined {
  const path = config.bastion?.ca;
  if (path === undefined) return undefined;
  const read = (): Buffer => {
    const pem = normalizeSaved(readFileUpTo(pathIn(config, path), 1024 * 1024));
    if (pem.includes('-----BEGIN ')) return pem;
    throw misconfigured(
      'the file is not in PEM form. Export the certificate as PEM, which Windows calls Base-64',
    );
  };
  return within(`${config.file}: bastion.ca`, read, 'config');
}
