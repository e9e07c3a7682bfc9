// Reads and validates a config. Each error names the file, the key and the fix.

import { isUtf8 } from 'node:buffer';
import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import type * as z from 'zod';
import { parsePkcs11Uri } from '../../signers/pkcs11/uri.ts';
import { resolvePath } from '../../signers/paths.ts';
import { normalizeSaved } from '../../signers/saved-text.ts';
import { httpUrl, isUrl } from '../client/http.ts';
import { keyTypeOf } from '../engine/keys.ts';
import type { Self } from '../engine/log.ts';
import { Logs } from '../engine/logs.ts';
import type { State } from '../state/state.ts';
import { fromSigner, misconfigured, within } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { checkFitsSubtreeMessage } from '../formats/cosignature.ts';
import { checkKeyName } from '../formats/note.ts';
import { parseVkey } from '../formats/vkey.ts';
import { checkPostgresUrl, isPostgresUrl, namesServer } from '../store/postgres/url.ts';
import { Verifier } from '../trust/verifier.ts';
import { parseJson } from './json.ts';
import { configSchema, type Settings } from './schema.ts';

export interface Config extends Settings {
  readonly file: string;
}

const MAX_CONFIG_BYTES = 16 * 1024 * 1024;

export function configPath(given?: string): string {
  return given ?? (process.env.COSIGNER_CONFIG || 'config.json');
}

/** Paths in a config are relative to its file, or to the home folder after `~/`. */
export function pathIn(config: Config, path: string): string {
  return resolvePath(dirname(config.file), path);
}

/** A store's place is the absolute path of a SQLite file, or a postgres:// URL. */
export function placeIn(config: Config, place: string): string {
  return isPostgresUrl(place) ? place : pathIn(config, place);
}

/** The lists that logs are learnt from. A mirror's list of CAs is one of them. */
export function listsOf({ logLists, mirror }: Settings): string[] {
  return mirror?.issuers === undefined ? logLists : [...logLists, mirror.issuers];
}

export function roleOf({ mirror }: Settings): 'mirror' | undefined {
  return mirror && 'mirror';
}

/** Returns the path of the SQLite state, or undefined if the state is in PostgreSQL. */
export function statePath(config: Config): string | undefined {
  return isPostgresUrl(config.state) ? undefined : pathIn(config, config.state);
}

export function loadConfig(given?: string): Config {
  const file = configPath(given);
  if (!existsSync(file)) {
    throw misconfigured(
      `there is no config at ${file}. Name one with --config, or make one with "cosigner init --name NAME"`,
    );
  }
  const text = readConfigText(file);
  return checkConfig(
    file,
    within(file, () => parseJson(text), 'config'),
  );
}

export function readConfigText(file: string): string {
  const read = (): string => {
    const bytes = normalizeSaved(readFileUpTo(file, MAX_CONFIG_BYTES));
    if (!isUtf8(bytes)) throw misconfigured('not valid UTF-8. Save it as UTF-8');
    return bytes.toString();
  };
  return within(file, read, 'config');
}

/** Checks all that can be checked without opening a key or the state. */
export function checkConfig(file: string, json: unknown): Config {
  const parsed = configSchema.safeParse(json, { error: describe });
  if (!parsed.success) {
    // A misspelt key also shows as a missing one, and the misspelling is the better hint.
    const { issues } = parsed.error;
    const { path = [], message } = issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0] ?? {};
    const key = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`)).join('');
    throw misconfigured([file, key.slice(1), message].filter(Boolean).join(': '));
  }
  within(file, () => checkMeaning(parsed.data), 'config');
  const config = { ...parsed.data, file: resolve(file) };
  const { ledger } = config;
  if (ledger !== undefined) within(`${file}: ledger`, () => checkLedgerPlace(config, ledger), 'config');
  within(`${file}: mirror`, () => checkMirror(config), 'config');
  return config;
}

function checkMirror(config: Config): void {
  const { mirror, logs, keys } = config;
  if (!mirror) return;
  if (logs.some(({ own }) => own) || config.signSocket !== undefined)
    throw misconfigured('a mirror has no own logs, and no "signSocket"');
  if (mirror.issuers !== undefined && isUrl(mirror.issuers)) httpUrl(mirror.issuers);
  if (mirror.storage.startsWith('s3://')) return;
  if (isUrl(mirror.storage)) throw misconfigured('the storage must be a folder, or s3://BUCKET/PREFIX');
  const folder = join(pathIn(config, mirror.storage), '/');
  const own = [config.file, config.state, ...keys.flatMap((key) => (key.backend === 'file' ? key.path : []))];
  if (own.some((path) => placeIn(config, path).startsWith(folder)))
    throw misconfigured(
      'the storage is meant to be public, so the config, the state and the keys must be outside it',
    );
}

export function checkLedgerPlace(config: Config, ledger: string): void {
  if (ledger === '') throw misconfigured('give a path, a postgres:// URL or "none"');
  if (namesServer(ledger)) checkPostgresUrl(ledger);
  const place = placeIn(config, ledger);
  const state = placeIn(config, config.state);
  const taken = [state, `${state}-wal`, `${state}-shm`, pathIn(config, config.anchor.path ?? 'anchor.db')];
  if (taken.includes(place))
    throw misconfigured("it needs a place of its own, apart from the state's and the anchor's");
}

function describe(issue: z.core.$ZodRawIssue): string | undefined {
  switch (issue.code) {
    case 'invalid_type': {
      const expected = issue.expected === 'int' ? 'whole number' : issue.expected;
      const kind = `${/^[aeiou]/.test(expected) ? 'an' : 'a'} ${expected}`;
      return issue.input === undefined ? `is missing. Add it, as ${kind}` : `must be ${kind}`;
    }
    case 'invalid_value':
      return `must be ${issue.values.map((value) => JSON.stringify(value)).join(' or ')}`;
    case 'too_small':
      return `must be ${issue.inclusive ? 'at least' : 'above'} ${issue.minimum}`;
    case 'too_big':
      return issue.origin === 'array'
        ? `must list at most ${issue.maximum}`
        : `must be at most ${issue.maximum}`;
    default:
      return undefined;
  }
}

function checkMeaning(settings: Settings): void {
  const { name, keys, anchor } = settings;
  within('name', () => {
    checkKeyName(name);
    if (keys.some(({ algorithm }) => algorithm === 'ml-dsa-44')) checkFitsSubtreeMessage(name);
  });
  keys.forEach((key, index) => {
    within(`keys[${index}].uri`, () => {
      try {
        if (key.backend === 'pkcs11') parsePkcs11Uri(key.uri);
      } catch (error) {
        throw fromSigner(error);
      }
    });
  });
  if (anchor.backend === 'pkcs11' && !keys.some(({ backend }) => backend === 'pkcs11'))
    throw misconfigured('anchor.backend: no key is on a token. Use "file"');
  if (anchor.path !== undefined && (anchor.backend ?? 'file') !== 'file')
    throw misconfigured('anchor.path: only the backend "file" has a path. Remove it');
  if (namesServer(settings.state)) within('state', () => checkPostgresUrl(settings.state));
  retiredKeys(settings);
  settings.logLists.forEach((list, index) =>
    within(`logLists[${index}]`, () => isUrl(list) && httpUrl(list)),
  );
  within('publicUrl', () => settings.publicUrl !== undefined && httpUrl(settings.publicUrl));
  logsOf(settings);
}

/** Builds the set of logs from the settings alone, for commands that open no key. */
export function logsOf(settings: Settings, state?: State): Logs {
  return new Logs(selfOf(settings), settings.logs, state);
}

function selfOf({ name, keys }: Settings): Self {
  return {
    name,
    keys: keys.map(({ algorithm, type }, index) => ({
      type: within(`keys[${index}].type`, () => keyTypeOf(algorithm, type)),
    })),
  };
}

export function retiredKeys(settings: Settings): Verifier[] {
  return settings.retiredKeys.map((text, i) =>
    within(`retiredKeys[${i}]`, () => new Verifier(parseVkey(text))),
  );
}
