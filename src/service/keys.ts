// Opens a signer for each key in a config.

import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { createKeyFile, openFileSigner } from '../../signers/file.ts';
import { useLibsodium } from '../../signers/libsodium.ts';
import { openPkcs11Signer } from '../../signers/pkcs11/signer.ts';
import { type Signer, SignerError } from '../../signers/signer.ts';
import { openAgentSigner } from '../../signers/ssh-agent/signer.ts';
import { type KeyEntry, type OwnKey, ownKeys } from '../engine/keys.ts';
import { CosignerError, explain, misconfigured, within } from '../errors.ts';
import { type Config, pathIn } from '../config/load.ts';
import type { KeySettings } from '../config/schema.ts';

export interface KeyOptions {
  /** Asks for a PIN that has no other source. */
  readonly prompt?: ((question: string) => Promise<string>) | undefined;
  /** If this is given, a missing key is generated and its signer is passed to it. */
  readonly onGenerated?: ((signer: Signer) => void) | undefined;
  /** Generates no key but the one at this position in `keys`. */
  readonly generateOnly?: number | undefined;
  /** Opens only the key at this position. */
  readonly only?: number | undefined;
}

export async function openKeys(config: Config, options: KeyOptions = {}): Promise<OwnKey[]> {
  const entries: KeyEntry[] = [];
  if (config.libsodium) await loadLibsodium(config);
  let at = 0;
  try {
    for (const [index, key] of config.keys.entries()) {
      if (index !== (options.only ?? index)) continue;
      at = index;
      const onGenerated = index === (options.generateOnly ?? index) ? options.onGenerated : undefined;
      entries.push({ signer: await openSigner(config, key, { ...options, onGenerated }), type: key.type });
    }
    return within(config.file, () => ownKeys(config.name, entries));
  } catch (error) {
    await closeKeys(entries);
    if (!(error instanceof SignerError)) throw error;
    throw new CosignerError(error.kind, `${config.file}: keys[${at}]: ${error.message}`);
  }
}

function loadLibsodium({ file }: Config): Promise<void> {
  return useLibsodium().catch((error: unknown) => {
    throw misconfigured(`${file}: ${explain(error)}`);
  });
}

export async function closeKeys(keys: readonly { signer: Signer }[]): Promise<void> {
  await Promise.all(keys.map(({ signer }) => signer.close()));
}

async function openSigner(
  config: Config,
  key: KeySettings,
  { prompt, onGenerated }: KeyOptions,
): Promise<Signer> {
  switch (key.backend) {
    case 'file': {
      const path = pathIn(config, key.path);
      const generate = onGenerated && !existsSync(path);
      if (generate) createKeyFile(path, key.algorithm);
      const signer = await openFileSigner(path, key.algorithm);
      if (generate) onGenerated(signer);
      return signer;
    }
    case 'ssh-agent':
      return openAgentSigner({
        socket: pathIn(config, key.socket),
        algorithm: key.algorithm,
        fingerprint: key.fingerprint,
        timeoutMs: key.timeoutSeconds && key.timeoutSeconds * 1000,
      });
    case 'pkcs11': {
      const signer = await openPkcs11Signer({
        uri: key.uri,
        algorithm: key.algorithm,
        baseDir: dirname(config.file),
        publicKey: key.publicKey === undefined ? undefined : Buffer.from(key.publicKey, 'hex'),
        mechanism: key.mechanism,
        timeoutMs: key.timeoutSeconds && key.timeoutSeconds * 1000,
        generate: onGenerated !== undefined,
        prompt,
      });
      if (signer.generated) onGenerated?.(signer);
      return signer;
    }
  }
}
