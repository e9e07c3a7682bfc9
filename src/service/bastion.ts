// Loads or generates the key with which we authenticate to bastions.

import { createPublicKey, type KeyObject } from 'node:crypto';
import { existsSync } from 'node:fs';
import { createKeyFile, readTlsKey } from '../../signers/file.ts';
import { fromSigner, misconfigured } from '../errors.ts';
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
