// `init` creates the keys, the state, the ledger and the anchor that a config lacks.

import { rmSync } from 'node:fs';
import { type Signer, SignerError } from '../../signers/signer.ts';
import { type Config, pathIn, roleOf, statePath } from '../config/load.ts';
import { readRecords } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import { aboutKeys, checkKeys, ledgerOf, withKeys, withRole } from '../state/identity.ts';
import type { StateOptions } from '../state/replicas.ts';
import { LOST_ANCHOR } from '../state/refusals.ts';
import { concerning } from '../state/rollback.ts';
import { checkState } from '../state/start.ts';
import type { State } from '../state/state.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { fingerprint, type Vkey } from '../formats/vkey.ts';
import { chooseAnchor, prepareAnchorFolder } from '../service/anchor.ts';
import { closeKeys, type KeyOptions, openKeys } from '../service/keys.ts';
import { makeLedgerFolder } from '../service/ledger.ts';
import { ledgerPlace } from '../service/ledger-place.ts';
import { openState, storedTop } from '../service/open.ts';
import { UnfinishedInit } from '../service/unfinished-init.ts';
import type { Identity } from '../store/store.ts';
import { retireMissingKeys } from './missing-keys.ts';
import { watchAnchor } from './steps.ts';
import { findUnused, replaceUnused } from './unused-states.ts';

export interface Provisioned {
  readonly keys: readonly OwnKey[];
  readonly generated: readonly OwnKey[];
  /** The keys that `--unused-key` has vouched for. */
  readonly vouched: readonly OwnKey[];
  readonly anchor: 'pkcs11' | 'file' | 'none';
  /** Why the anchor is in a file although a key is on a token. */
  readonly fallback?: string | undefined;
  /** The place of the ledger, if there is one. */
  readonly ledger: string | undefined;
  /** Why the state cannot sign yet. */
  readonly waiting?: string | undefined;
}

interface Options extends Pick<KeyOptions, 'prompt' | 'generateOnly'>, Pick<StateOptions, 'onEvent'> {
  /** The operator vouches that the keys that were added last have never signed. */
  readonly unusedKey?: boolean | undefined;
  /** Gives this instance an anchor for a state that another has made. It makes no key, and takes the state on trust. */
  readonly join?: boolean | undefined;
  /** Is told of each key that had left the config, and that is now in its `retiredKeys`. */
  readonly onRetired?: (key: Vkey) => void;
}

export async function provision(config: Config, options: Options): Promise<Provisioned> {
  const { prompt, generateOnly, onEvent, unusedKey = false, join = false } = options;
  if (join && statePath(config) !== undefined)
    throw misconfigured(`--join is for a state in PostgreSQL. Check "anchor". ${LOST_ANCHOR}`);
  if (config.mirror) await (await import('../service/mirror.ts')).prepareStorage(config);
  const made = new Set<Signer>();
  const unfinished = new UnfinishedInit(config);
  const onGenerated = (signer: Signer): void => {
    made.add(signer);
    unfinished.note(signer);
  };
  const keys = await openKeys(config, { prompt, generateOnly, onGenerated: join ? undefined : onGenerated });
  const generated = keys.filter(({ signer }) => made.has(signer) || unfinished.hasGenerated(signer));
  let state: State | undefined;
  try {
    const unused = await findUnused(config, keys, unusedKey || join, onEvent).catch((error: unknown) => {
      discardFiles(config, keys, made);
      throw error;
    });
    unfinished.note();
    const stored = (await storedTop(config)).header?.identity;
    if (stored?.ledger === undefined) makeLedgerFolder(ledgerPlace(config));
    if (unused.ids.length > 0 || unused.name !== config.name) await replaceUnused(config, unused, join);
    state = await openState(config, { create: !join, onEvent });
    let vouched: OwnKey[] = [];
    if (join) waitingFor((await state.read()).header.identity, keys);
    else {
      await state.create();
      if (stored?.anchored) await watchAnchor(config, state, keys);
      const edit = (identity: Identity): Identity => {
        vouched = unusedKey ? addedLast(identity, keys).filter((key) => !generated.includes(key)) : [];
        return withKeys(withRole(identity, roleOf(config)), keys, [...generated, ...vouched]);
      };
      await state.amend('keys', edit, { ...aboutKeys(keys), unusedKey: unusedKey || undefined });
      if (generateOnly === undefined)
        for (const key of await retireMissingKeys(config, state, keys)) options.onRetired?.(key);
    }
    unfinished.forgetKeys();
    const anchored = await anchorState(config, state, keys, join);
    const { identity } = (await state.read()).header;
    const ledger = ledgerOf(identity) && ledgerPlace(config, identity);
    return { keys, generated, vouched, ...anchored, ledger, waiting: waitingFor(identity, keys) };
  } finally {
    await state?.close();
    await closeKeys(keys);
  }
}

/** Returns those of the config's newest keys that would await an import. An older key that awaits one keeps waiting. */
function addedLast(identity: Identity, keys: readonly OwnKey[]): OwnKey[] {
  const known = withKeys(identity, keys, []).keys;
  const entries = keys.map((key) => ({ key, ...known[fingerprint(key.publicKey)] }));
  const last = Math.max(...entries.map(({ addedTo = 0 }) => addedTo));
  return entries.filter(({ awaited, addedTo = 0 }) => awaited && addedTo === last).map(({ key }) => key);
}

/** An `init` that is refused deletes the key files that it has just generated, so that the right ones can go there. */
function discardFiles(config: Config, keys: readonly OwnKey[], made: ReadonlySet<Signer>): void {
  keys.forEach(({ signer }, index) => {
    const key = config.keys[index];
    if (key?.backend === 'file' && made.has(signer)) rmSync(pathIn(config, key.path));
  });
}

async function anchorState(
  config: Config,
  state: State,
  keys: readonly OwnKey[],
  join: boolean,
): Promise<Pick<Provisioned, 'anchor' | 'fallback'>> {
  const { identity } = (await state.read()).header;
  const anchored = !join && identity.anchored;
  // Creating the folder on a volume that is not mounted would make an unreachable anchor look like a lost one.
  if (!anchored) prepareAnchorFolder(config);
  const settings = await chooseAnchor(config, keys);
  const anchor = new Anchor(state, keys, settings);
  const isMissing = async (): Promise<boolean> =>
    settings.places.length > 0 && concerning(identity, await readRecords(settings.places, keys)).length === 0;
  // An anchor that is missing after a config edit is most likely a mistake in the edit, which should not force a
  // recovery.
  if (anchored && !settings.shared && (await isMissing())) {
    throw new CosignerError(
      'held',
      'the anchor is not where the config says. Put "anchor" back as it was, and keep an old token in "keys" ' +
        `until init has run with the new one. ${LOST_ANCHOR}`,
    );
  }
  try {
    if (!anchored) await settings.tryTokens();
    await checkState({ state, anchor }, { join });
    await anchor.close();
    return { anchor: settings.backend };
  } catch (error) {
    const refusal = tokenRefusal(error);
    if (refusal === undefined || anchored) throw error;
    if (config.anchor.backend) throw misconfigured(`${config.file}: anchor.backend: ${refusal}. Use "file"`);
    const inFile = { ...config, anchor: { backend: 'file' as const } };
    return { ...(await anchorState(inFile, state, keys, join)), fallback: refusal };
  }
}

function tokenRefusal(error: unknown): string | undefined {
  if (error instanceof SignerError) return error.kind === 'config' ? error.message : undefined;
  return error instanceof Error ? tokenRefusal(error.cause) : undefined;
}

function waitingFor(identity: Identity, keys: readonly OwnKey[]): string | undefined {
  try {
    checkKeys(identity, keys);
    return undefined;
  } catch (error) {
    if (error instanceof CosignerError && error.code === 'held') return error.message;
    throw error;
  }
}
