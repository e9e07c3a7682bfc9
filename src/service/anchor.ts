// Chooses where a config's anchor is kept. The anchor is a record outside the state that reveals a rollback.

import { existsSync, mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { isPkcs11Signer } from '../../signers/pkcs11/signer.ts';
import { readRecords, using } from '../state/anchor-record.ts';
import { type AnchorSettings, NO_ANCHOR } from '../state/options.ts';
import type { OwnKey } from '../engine/keys.ts';
import { fromSigner } from '../errors.ts';
import { fileError } from '../files.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { type Config, pathIn, statePath } from '../config/load.ts';

const LABEL = 'tlog-cosigner anchor';
/** A trial has a label of its own, so that one that cannot be removed is never read with the anchor. */
const TRIAL_LABEL = 'tlog-cosigner trial';
const TRIAL = Buffer.from('This object can be deleted.');

/** A token is written less often than a file, because writes wear out its flash memory. */
export const EVERY_SECONDS = { pkcs11: 300, file: 10 };

export function anchorPath(config: Config): string {
  return pathIn(config, config.anchor.path ?? 'anchor.db');
}

export function prepareAnchorFolder(config: Config): void {
  const folder = dirname(anchorPath(config));
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw fileError('create', folder, error);
  }
}

export interface ChosenAnchor extends AnchorSettings {
  readonly backend: 'pkcs11' | 'file' | 'none';
  /**
   * Rejects unless each token lets an object be stored, read and removed. It comes before the first record, because
   * a token that takes a record but never lets it go cannot keep an anchor.
   */
  tryTokens(): Promise<void>;
}

interface TokenPlace extends AnchorPlace {
  trial(): Promise<void>;
}

/**
 * Unless the config chooses, the anchor is on the token, or in the file if `init` found that the token could not hold
 * it.
 */
export async function chooseAnchor(config: Config, keys: readonly OwnKey[]): Promise<ChosenAnchor> {
  const tokens = await tokenPlaces(keys);
  const file = anchorFile(anchorPath(config));
  const inFile = async (): Promise<boolean> =>
    tokens.length === 0 ||
    config.anchor.path !== undefined ||
    (await readRecords([file], keys)).some(({ isOurs }) => isOurs);
  const backend = config.anchor.backend ?? ((await inFile()) ? 'file' : 'pkcs11');
  if (backend === 'none') return { ...NO_ANCHOR, backend, tryTokens: () => Promise.resolve() };
  const { everySeconds = EVERY_SECONDS[backend] } = config.anchor;
  return {
    backend,
    places: backend === 'file' ? [file] : tokens,
    everySeconds,
    shared: statePath(config) === undefined,
    async tryTokens() {
      for (const place of backend === 'file' ? [] : tokens) await using(place, 'write', () => place.trial());
    },
  };
}

/** Lists every place that may hold an anchor of these keys, whichever backend the config names now. */
export async function possiblePlaces(config: Config, keys: readonly OwnKey[]): Promise<AnchorPlace[]> {
  const files = new Set([anchorPath(config), pathIn(config, 'anchor.db')]);
  return [...(await tokenPlaces(keys)), ...[...files].filter((path) => existsSync(path)).map(anchorFile)];
}

export function distinct(places: readonly AnchorPlace[]): AnchorPlace[] {
  return [...new Map(places.map((place) => [place.name, place])).values()];
}

async function tokenPlaces(keys: readonly OwnKey[]): Promise<TokenPlace[]> {
  const places = new Map<string, TokenPlace>();
  for (const signer of keys.map((key) => key.signer).filter(isPkcs11Signer)) {
    const { module, token } = await signer
      .describe()
      .catch((error: unknown) => Promise.reject(fromSigner(error) as Error));
    places.set(`${module} ${token}`, {
      name: `the token ${token}`,
      list: async () => (await signer.readData(LABEL)).map((value) => Buffer.from(value).toString()),
      add: (record) => signer.addData(LABEL, Buffer.from(record)),
      remove: (record) => signer.removeData(LABEL, Buffer.from(record)),
      async trial() {
        if ((await signer.readData(TRIAL_LABEL)).length === 0) await signer.addData(TRIAL_LABEL, TRIAL);
        await signer.removeData(TRIAL_LABEL, TRIAL);
      },
    });
  }
  return [...places.values()];
}
