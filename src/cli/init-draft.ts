// Turns the flags of `init --name` into the settings of a new config.

import { parseArgs } from 'node:util';
import { withAbsolutePaths } from '../../signers/pkcs11/uri.ts';
import type { Algorithm } from '../../signers/signer.ts';
import { parseListenAddress } from '../config/schema.ts';
import { fromSigner, misconfigured, within } from '../errors.ts';
import { parseLogKey } from '../formats/vkey.ts';
import { authority } from '../server/listen.ts';
import { defaultLedgerFile } from '../service/ledger-place.ts';
import { logKeyOrFile } from './key-input.ts';

export const ALGORITHMS = ['ed25519', 'ml-dsa-44'] as const;
const TOKEN_FLAGS = { ed25519: '--pkcs11', 'ml-dsa-44': '--pkcs11-ml-dsa' };

export interface DraftOptions {
  readonly name: string;
  readonly algorithms: readonly string[];
  /** The URI of each key that is to be on a token. */
  readonly uris: Readonly<Record<Algorithm, string | undefined>>;
  readonly own: boolean;
  readonly ledger: string | undefined;
  readonly listen: string | undefined;
  /** A mirror's storage. */
  readonly storage: string | undefined;
}

export function draftConfig(options: DraftOptions): object {
  const { name, own, ledger, storage, listen = '7380' } = options;
  const state = 'state.db';
  return {
    name,
    keys: ALGORITHMS.flatMap((algorithm) => draftKey(algorithm, options)),
    state,
    ledger: ledger ?? defaultLedgerFile({ name, state }),
    listen: authority(within('--listen', () => parseListenAddress(listen))),
    subtreeReply: 'bare',
    mirror: storage === undefined ? undefined : { storage },
    signSocket: own ? 'sign.sock' : undefined,
    logs: [...(own ? [{ origin: name, own }] : []), ...draftLogs()],
  };
}

function draftKey(algorithm: Algorithm, { algorithms, uris, own }: DraftOptions): object[] {
  const uri = uris[algorithm];
  if (!algorithms.includes(algorithm)) {
    if (uri === undefined) return [];
    throw misconfigured(`${TOKEN_FLAGS[algorithm]} names a key, so --algorithm must include ${algorithm}`);
  }
  const type = own && algorithm === 'ed25519' ? 'log' : undefined;
  if (uri === undefined) return [{ backend: 'file', algorithm, type, path: `${algorithm}.pem` }];
  return [{ backend: 'pkcs11', algorithm, type, uri: absoluteUri(uri) }];
}

/** Paths in a URI on the command line are relative to the current folder, and those in a config to the config's. */
export function absoluteUri(uri: string): string {
  try {
    return withAbsolutePaths(uri, process.cwd());
  } catch (error) {
    throw fromSigner(error);
  }
}

/** An --origin belongs to the --log before it, and only the raw arguments still have that order. */
function draftLogs(): { origin: string; keys: string[] }[] {
  const options = { log: { type: 'string' }, origin: { type: 'string' } } as const;
  const pairs: { key: string; origin?: string }[] = [];
  for (const token of parseArgs({ options, strict: false, tokens: true }).tokens) {
    if (token.kind !== 'option' || token.value === undefined) continue;
    if (token.name === 'log') pairs.push({ key: logKeyOrFile('--log', token.value) });
    if (token.name !== 'origin') continue;
    const last = pairs.at(-1);
    if (!last || last.origin !== undefined) throw misconfigured('each --origin must follow its own --log');
    last.origin = token.value;
  }
  const logs = new Map<string, string[]>();
  for (const pair of pairs) {
    const { name } = parseLogKey(pair.key);
    logs.set(pair.origin ?? name, [...(logs.get(pair.origin ?? name) ?? []), pair.key]);
  }
  return [...logs].map(([origin, keys]) => ({ origin, keys }));
}
