// Making the keys, the state and the anchor that a config lacks.

import { rmSync } from 'node:fs';
import { type Signer, SignerError } from '../../signers/signer.ts';
import { Anchor, readAnchor } from '../state/anchor.ts';
import { descendsFrom } from '../state/anchor-record.ts';
import { checkState } from '../engine/fitness.ts';
import { checkKeys, withKeys } from '../state/identity.ts';
import type { OwnKey } from '../engine/keys.ts';
import type { State } from '../state/state.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import type { Identity } from '../store/store.ts';
import { chooseAnchor, possiblePlaces, prepareAnchorFolder } from '../service/anchor.ts';
import { closeKeys, type KeyOptions, openKeys } from '../service/keys.ts';
import { type Config, pathIn, statePath } from '../config/load.ts';
import { storedHeader, withState } from '../service/open.ts';

export interface Provisioned {
  readonly keys: readonly OwnKey[];
  readonly generated: readonly OwnKey[];
  readonly anchor: 'pkcs11' | 'file' | 'none';
  /** Why the anchor is in a file although a key is on a token. */
  readonly fallback?: string | undefined;
  /** Why the state cannot sign yet. */
  readonly waiting?: string | undefined;
}

interface Options extends Pick<KeyOptions, 'prompt'> {
  /** The operator vouches that no key has signed anything that this state does not know. */
  readonly unusedKey: boolean;
}

export async function provision(config: Config, options: Options): Promise<Provisioned> {
  const made = new Set<Signer>();
  const keys = await openKeys(config, { prompt: options.prompt, onGenerated: (signer) => made.add(signer) });
  const generated = keys.filter(({ signer }) => made.has(signer));
  try {
    const replaced = await statesToReplace(config, keys).catch((error: unknown) => {
      discardFiles(config, keys, generated);
      throw error;
    });
    const prepare = async (state: State): Promise<Provisioned> => {
      await state.amend((identity) => {
        const keyed = withKeys(identity, keys, options.unusedKey ? keys : generated);
        return identity.revision === 0 ? { ...keyed, formerIds: replaced } : keyed;
      });
      const anchored = await anchorState(config, state, keys);
      return {
        keys,
        generated,
        ...anchored,
        waiting: waitingFor((await state.read()).header.identity, keys),
      };
    };
    return await withState(config, prepare, true);
  } finally {
    await closeKeys(keys);
  }
}

/** Gives this instance an anchor for a state that another has made. It makes no key, and takes the state on trust. */
export async function join(config: Config, { prompt }: Pick<Options, 'prompt'>): Promise<Provisioned> {
  if (statePath(config) !== undefined)
    throw misconfigured(
      '--join is for a state in PostgreSQL. If the anchor is gone, run "cosigner state recover --accept"',
    );
  const keys = await openKeys(config, { prompt });
  try {
    return await withState(config, async (state) => {
      const waiting = waitingFor((await state.read()).header.identity, keys);
      await statesToReplace(config, keys);
      return { keys, generated: [], ...(await anchorState(config, state, keys, true)), waiting };
    });
  } finally {
    await closeKeys(keys);
  }
}

/** A fresh state may take the place of others only if they never signed. An existing one may not take their keys. */
async function statesToReplace(config: Config, keys: readonly OwnKey[]): Promise<string[]> {
  const records = await readAnchor(await possiblePlaces(config, keys), { name: config.name, keys });
  const identity = (await storedHeader(config))?.identity;
  const others = records.filter((record) => !identity || !descendsFrom(identity, record));
  if (others.some(({ signed }) => signed) || (identity && others.length > 0)) {
    throw new CosignerError(
      'held',
      `the anchor (${others[0]?.place.name ?? ''}) shows that a key has been used with another state, and init ` +
        'does not wipe the slate. Put that state back, or else run "cosigner state recover --accept"',
    );
  }
  return others.map(({ state }) => state);
}

/** A key file that was made a moment ago would otherwise pass for one that may have signed. */
function discardFiles(config: Config, keys: readonly OwnKey[], generated: readonly OwnKey[]): void {
  config.keys.forEach((key, index) => {
    if (key.backend === 'file' && generated.some((fresh) => fresh === keys[index]))
      rmSync(pathIn(config, key.path));
  });
}

async function anchorState(
  config: Config,
  state: State,
  keys: readonly OwnKey[],
  adopt = false,
): Promise<Pick<Provisioned, 'anchor' | 'fallback'>> {
  const anchored = !adopt && (await state.read()).header.identity.anchored;
  // Making the folder of a volume that is not mounted would turn an outage into a loss.
  if (!anchored) prepareAnchorFolder(config);
  const settings = await chooseAnchor(config, keys);
  const anchor = settings && new Anchor(state, keys, settings);
  // After an edit of the config this is most likely a slip, which should not cost a recovery.
  if (anchored && (await anchor?.inspect())?.records.length === 0) {
    throw new CosignerError(
      'held',
      'the anchor is not where the config says. Put "anchor" back as it was, and keep an old token in "keys" ' +
        'until init has run with the new one. If the anchor is gone, run "cosigner state recover --accept"',
    );
  }
  try {
    await checkState({ state, anchor }, { adopt });
    return { anchor: settings?.backend ?? 'none' };
  } catch (error) {
    const refusal = tokenRefusal(error);
    if (refusal === undefined || anchored) throw error;
    if (config.anchor.backend) throw misconfigured(`${config.file}: anchor.backend: ${refusal}. Use "file"`);
    const inFile = { ...config, anchor: { backend: 'file' as const } };
    return { ...(await anchorState(inFile, state, keys, adopt)), fallback: refusal };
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
