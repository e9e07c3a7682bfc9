// Checks, for `doctor`, who can read the secret files and who can change the others.

import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { parsePkcs11Uri } from '../../../signers/pkcs11/uri.ts';
import { hasPassword } from '../../store/postgres/url.ts';
import { anchorPath } from '../../service/anchor.ts';
import { type Config, pathIn, statePath } from '../../config/load.ts';
import { ledgerPlace } from '../../service/ledger-place.ts';
import { type Finding, ok, warn } from './finding.ts';

export function examineModes(config: Config): Finding[] {
  const guarded = [config.file, statePath(config), ledgerPlace(config), anchorPath(config)].filter(
    (path) => path !== undefined,
  );
  const loose = [
    ...looseFiles([...keyFiles(config), ...otherSecrets(config)], 0o077).map(
      (path) => `others can use ${path}. Run: chmod 600 ${path}`,
    ),
    ...looseFiles(guarded, 0o022).map((path) => `others can change ${path}. Run: chmod go-w ${path}`),
  ];
  if (loose.length > 0) return loose.map((detail) => warn('files', detail));
  return [
    ok('files', 'only their owner can read the secrets, or change the config, state, ledger and anchor'),
  ];
}

function otherSecrets(config: Config): string[] {
  const { state, statePasswordFile, ledger = '', ledgerPasswordFile, bastion, file } = config;
  const inUrl = [state, ledger].some(hasPassword) ? file : undefined;
  return [bastion?.key, statePasswordFile, ledgerPasswordFile, inUrl].flatMap((path) =>
    path ? [pathIn(config, path)] : [],
  );
}

function keyFiles(config: Config): string[] {
  return config.keys.flatMap((key) => {
    if (key.backend === 'file') return [pathIn(config, key.path)];
    if (key.backend === 'ssh-agent') return [];
    const { pinSource } = parsePkcs11Uri(key.uri);
    if (pinSource) return 'file' in pinSource ? [pathIn(config, pinSource.file)] : [];
    return process.env.COSIGNER_PIN_FILE ? [resolve(process.env.COSIGNER_PIN_FILE)] : [];
  });
}

function looseFiles(paths: readonly string[], bits: number): string[] {
  return [...new Set(paths)].filter((path) => {
    try {
      return (statSync(path).mode & bits) !== 0;
    } catch {
      // A file that cannot be reached is reported by the check that needs it.
      return false;
    }
  });
}
