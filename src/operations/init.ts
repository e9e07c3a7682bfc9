// `init` creates the keys, the state, the ledger and the anchor that a config lacks.

import { rmSync } from 'node:fs';
import { type Signer, SignerError } from '../../signers/signer.ts';
import { type Config, pathIn, roleOf, statePath } from '../config/load.ts';
import { checkState } from '../state/start.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { fingerprint } from '../formats/vkey.ts';
import { chooseAnchor, possiblePlaces, prepareAnchorFolder } from '../service/anchor.ts';
import { closeKeys, type KeyOptions, openKeys } from '../service/keys.ts';
import { makeLedgerFolder } from '../service/ledger.ts';
import { ledgerPlace } from '../service/ledger-place.ts';
import { openState, statePlace } from '../service/open.ts';
import { findStore } from '../service/stores.ts';
import { UnfinishedInit } from '../service/unfinished-init.ts';
import { Anchor } from '../state/anchor.ts';
import { readRecords } from '../state/anchor-places.ts';
import { checkKeys, ledgerOf, withKeys, withRole } from '../state/identity.ts';
import type { State, StateOptions } from '../state/state.ts';
import type { Header, Identity } from '../store/store.ts';
import { findUnused, replaceUnused, type Unused } from './unused-states.ts';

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
}

export async function provision(config: Config, options: Options): Promise<Provisioned> {
  const { prompt, generateOnly, onEvent, unusedKey = false, join = false } = options;
  if (join && statePath(config) !== undefined)
    throw misconfigured(
      '--join is for a state in PostgreSQL. If the anchor is gone, run "cosigner state recover --accept"',
    );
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
    let stored: Header | undefined;
    let unused: Unused;
    try {
      // The anchor is read first, because another `init` writes it only after the state that it names.
      const records = await readRecords(await possiblePlaces(config, keys), keys);
      const store = await findStore(statePlace(config));
      state = store && (await openState(config, { store, onEvent }));
      stored = await state?.replicas.state.header();
      unused = await findUnused(config, records, stored, unusedKey || join);
    } catch (error) {
      discardFiles(config, keys, made);
      throw error;
    }
    unfinished.note();
    state ??= await openState(config, { create: !join, onEvent });
    if (stored?.identity.ledger === undefined) makeLedgerFolder(ledgerPlace(config));
    if (join) await state.read();
    await replaceUnused(state, unused);
    let vouched: OwnKey[] = [];
    if (join) waitingFor((await state.read()).header.identity, keys);
    else {
      await state.amend((identity) => {
        vouched = unusedKey ? addedLast(identity, keys).filter((key) => !generated.includes(key)) : [];
        return withKeys(withRole(identity, roleOf(config)), keys, [...generated, ...vouched]);
      });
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
  const anchored = !join && (await state.read()).header.identity.anchored;
  // Creating the folder on a volume that is not mounted would make an unreachable anchor look like a lost one.
  if (!anchored) prepareAnchorFolder(config);
  const settings = await chooseAnchor(config, keys);
  const anchor = settings && new Anchor(state, keys, settings);
  // An anchor that is missing after a config edit is most likely a mistake in the edit, which should not force a
  // recovery.
  if (anchored && !settings?.shared && (await anchor?.compare())?.records.length === 0) {
    throw new CosignerError(
      'held',
      'the anchor is not where the config says. Put "anchor" back as it was, and keep an old token in "keys" ' +
        'until init has run with the new one. If the anchor is gone, run "cosigner state recover --accept"',
    );
  }
  try {
    if (!anchored) await settings?.tryTokens();
    await checkState({ state, anchor }, { join });
    await anchor?.close();
    return { anchor: settings?.backend ?? 'none' };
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
