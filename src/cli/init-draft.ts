// Turns the flags of `init --name` into the settings of a new config.

import { parseArgs } from 'node:util';
import { withAbsolutePaths } from '../../signers/pkcs11/uri.ts';
import type { Algorithm } from '../../signers/signer.ts';
import { fromSigner, misconfigured, within } from '../errors.ts';
import { parseLogKey } from '../formats/vkey.ts';
import { defaultLedgerFile } from '../service/ledger-place.ts';

export const ALGORITHMS = ['ed25519', 'ml-dsa-44'] as const;
const TOKEN_FLAGS = { ed25519: '--pkcs11', 'ml-dsa-44': '--pkcs11-ml-dsa' };

export interface DraftOptions {
  readonly name: string;
  readonly algorithms: readonly string[];
  /** The URI of each key that is to be on a token. */
  readonly uris: Readonly<Record<Algorithm, string | undefined>>;
  readonly own: boolean;
  readonly ledger: string | undefined;
}

export function draftConfig(options: DraftOptions): object {
  const { name, own, ledger } = options;
  const state = 'state.db';
  return {
    name,
    keys: ALGORITHMS.flatMap((algorithm) => draftKey(algorithm, options)),
    state,
    ledger: ledger ?? defaultLedgerFile({ name, state }),
    listen: '127.0.0.1:7380',
    subtreeReply: 'bare',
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
  try {
    return [{ backend: 'pkcs11', algorithm, type, uri: withAbsolutePaths(uri, process.cwd()) }];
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
    if (token.name === 'log') pairs.push({ key: token.value });
    if (token.name !== 'origin') continue;
    const last = pairs.at(-1);
    if (!last || last.origin !== undefined) throw misconfigured('each --origin must follow its own --log');
    last.origin = token.value;
  }
  const logs = new Map<string, string[]>();
  for (const pair of pairs) {
    const { name } = within('--log', () => parseLogKey(pair.key), 'config');
    logs.set(pair.origin ?? name, [...(logs.get(pair.origin ?? name) ?? []), pair.key]);
  }
  return [...logs].map(([origin, keys]) => ({ origin, keys }));
}
