// Lists, adds and retires our keys. A rotation adds a key, lets both sign for a while, and then retires the old one.

import { randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import { withObject } from '../../signers/pkcs11/uri.ts';
import type { Algorithm } from '../../signers/signer.ts';
import { editConfig, withEdits } from '../config/edit.ts';
import type { Edit } from '../config/json-edit.ts';
import { type Config, retiredKeys } from '../config/load.ts';
import type { KeySettings } from '../config/schema.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { encodeVkey, fingerprint, keyLabel, parseVkey, type Vkey } from '../formats/vkey.ts';
import { chooseAnchor } from '../service/anchor.ts';
import { closeKeys, type KeyOptions, openKeys } from '../service/keys.ts';
import { storedTop, withState } from '../service/open.ts';
import { UnfinishedInit } from '../service/unfinished-init.ts';
import { readRecords } from '../state/anchor-record.ts';
import { aboutKeys } from '../state/identity.ts';
import type { StateOptions } from '../state/replicas.ts';
import type { State } from '../state/state.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { NO_STATE } from '../store/format.ts';
import { handOver, without } from './change-anchor.ts';
import { provision } from './init.ts';
import { withRetired } from './missing-keys.ts';
import { doubtStolenKey } from './stolen-key.ts';

type Prompt = KeyOptions['prompt'];

/** An entry of the config's `keys`, with its key or the reason why that cannot be opened. */
export interface KeyEntry {
  readonly settings: KeySettings;
  readonly key?: OwnKey;
  readonly error?: CosignerError;
}

/** Opens each key by itself, so that one whose device is gone does not hide the others. */
export async function withEachKey<T>(
  config: Config,
  prompt: Prompt,
  action: (entries: KeyEntry[]) => Promise<T> | T,
): Promise<T> {
  const entries: KeyEntry[] = [];
  try {
    for (const [only, settings] of config.keys.entries()) {
      try {
        entries.push({ settings, key: (await openKeys(config, { prompt, only }))[0] });
      } catch (error) {
        // Going on would offer a wrong PIN to the token once more for each key.
        if (!(error instanceof CosignerError) || error.message.includes('rejected the PIN')) throw error;
        entries.push({ settings, error });
      }
    }
    return await action(entries);
  } finally {
    await closeKeys(entries.flatMap(({ key }) => key ?? []));
  }
}

interface Addition {
  readonly algorithm: Algorithm;
  readonly uri: string | undefined;
  readonly unusedKey: boolean | undefined;
  readonly prompt: Prompt;
}

/** The config is written last, so that it never names a key that the state would refuse. */
export async function addKey(config: Config, { unusedKey, prompt, ...wanted }: Addition): Promise<OwnKey> {
  const { header, old } = await storedTop(config);
  if (!header && !old) throw misconfigured(`there is no state. ${NO_STATE}`);
  const edits = [{ key: 'keys', append: nextKey(config, wanted) }];
  const { keys, waiting } = await provision(withEdits(config, edits), {
    prompt,
    unusedKey,
    generateOnly: config.keys.length,
  });
  new UnfinishedInit(config).remove();
  if (waiting)
    throw new CosignerError(
      'held',
      `no key was added: ${waiting.replace('init --unused-key', 'keys add --unused-key')}`,
    );
  editConfig(config, edits);
  return keys.at(-1) as OwnKey;
}

/** The new key goes where the latest key of its algorithm is, under a name that no earlier key can have. */
function nextKey(config: Config, { algorithm, uri }: Pick<Addition, 'algorithm' | 'uri'>): KeySettings {
  const present = config.keys.findLast((key) => key.algorithm === algorithm);
  const type = present?.type;
  const suffix = `${new Date().toISOString().slice(0, 10)}-${randomBytes(3).toString('hex')}`;
  if (uri !== undefined) return { backend: 'pkcs11', algorithm, type, uri };
  if (present?.backend === 'pkcs11')
    return { ...present, uri: withObject(present.uri, `cosigner-${suffix}`), publicKey: undefined };
  if (present?.backend === 'ssh-agent') {
    throw misconfigured(
      'the present key is behind an ssh-agent, which cannot make keys. Give --pkcs11 URI, or load a new key into ' +
        'the agent, add it to "keys" and run "cosigner init --unused-key"',
    );
  }
  return {
    backend: 'file',
    algorithm,
    type,
    path: join(dirname(present?.path ?? '.'), `${algorithm}-${suffix}.pem`),
  };
}

interface Retirement extends Pick<StateOptions, 'onEvent'> {
  readonly stolen?: boolean | undefined;
  readonly prompt: Prompt;
}

/** Takes a key out of `keys`, and gives what its entry was. A key that is `stolen` is not listed as retired. */
export function retireKey(
  config: Config,
  name: string,
  { stolen = false, prompt, onEvent }: Retirement,
): Promise<{ key: Vkey; settings?: KeySettings; disputed: string[] }> {
  const isNamed = (key: Vkey): boolean =>
    [encodeVkey(key), keyLabel(key), keyLabel(key).slice(-8)].includes(name);
  const retired = retiredKeys(config);
  const retiredAt = retired.findIndex(isNamed);
  const doubt = async (key: Vkey): Promise<string[]> =>
    stolen ? withState(config, (state) => doubtStolenKey(state, key, retired), { onEvent }) : [];
  return withEachKey(config, prompt, async (entries) => {
    const opened = entries.find(({ key }) => key && isNamed(key));
    const edits: Edit[] = stolen && retiredAt >= 0 ? [{ key: 'retiredKeys', removeAt: retiredAt }] : [];
    const earlier = retired[retiredAt];
    if (earlier && !opened) {
      // The config changes first, so that the thief is no longer believed even if the state is out of reach.
      editConfig(config, edits);
      return { key: earlier, disputed: await doubt(earlier) };
    }
    const entry = opened ?? (await unreachableEntry(config, entries, name));
    const key = entry.key ?? parseVkey(name);
    if (entries.length === 1) throw misconfigured('this is the last key. Run "cosigner keys add" first');
    edits.push({ key: 'keys', removeAt: entries.indexOf(entry) });
    if (!stolen && !earlier) edits.push({ key: 'retiredKeys', append: encodeVkey(key) });
    const places = await anchorPlaces(config, withEdits(config, edits), entry, entries);
    const record = async (state: State): Promise<void> => {
      const keys = [key, ...entries.flatMap((each) => each.key ?? [])];
      if (places) await handOver(state, keys, places.old, places.next);
      const detail = { ...aboutKeys([key]), retired: true, stolen: stolen || undefined };
      await state.amend('keys', (now) => withRetired(now, [key]), detail);
    };
    await withState(config, record, { onEvent });
    editConfig(config, edits);
    return { key, settings: entry.settings, disputed: await doubt(key) };
  });
}

/** A key whose file or device is gone can be retired by its whole vkey, if no other entry could be meant. */
async function unreachableEntry(
  config: Config,
  entries: readonly KeyEntry[],
  name: string,
): Promise<KeyEntry> {
  const [entry, another] = entries.filter(({ error }) => error);
  const isOurs = async (): Promise<boolean> => {
    const { header, old } = await storedTop(config);
    return (
      /\+.*\+/.test(name) && fingerprint(parseVkey(name).publicKey) in ((header ?? old)?.identity.keys ?? {})
    );
  };
  if (entry && !another && (await isOurs())) return entry;
  const hint = entry ? '. For a key that cannot be opened, give its whole vkey' : '';
  throw misconfigured(`no key in use is ${quote(name)}. See "cosigner keys"${hint}`);
}

/** The anchor's places with and without this key, or undefined if it gives none up. A dead token is not among the old. */
async function anchorPlaces(
  config: Config,
  edited: Config,
  entry: KeyEntry,
  entries: readonly KeyEntry[],
): Promise<{ old: readonly AnchorPlace[]; next: readonly AnchorPlace[] } | undefined> {
  const { backend, path } = config.anchor;
  const mayBeOnToken = backend === 'pkcs11' || (backend === undefined && path === undefined);
  if (entry.settings.backend !== 'pkcs11' || !mayBeOnToken) return undefined;
  const others = entries.filter((other) => other !== entry);
  const keys = others.flatMap(({ key }) => key ?? []);
  const old = (await chooseAnchor(config, entry.key ? [entry.key, ...keys] : keys)).places;
  const next = (await chooseAnchor(edited, keys)).places;
  if (entry.key && without(old, next).length === 0) return undefined;
  const unreachable = others.find(({ error, settings }) => error && settings.backend === 'pkcs11')?.error;
  if (unreachable) throw unreachable;
  if ((await readRecords(next, keys)).some(({ isOurs }) => isOurs)) return { old, next };
  // The anchor is gone with a dead token whatever happens to its key, and `state anchor --lost` needs the key out first.
  if (!entry.key) return undefined;
  throw misconfigured(
    'the anchor would be lost with this key\'s token. First run "cosigner keys add --pkcs11 URI", which puts it on ' +
      'the new token too, or "cosigner state anchor PATH"',
  );
}
