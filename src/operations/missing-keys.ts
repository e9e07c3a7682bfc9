// Keeps a key that has left the config by hand, as when its token has died, among those that count as ours.

import { existsSync } from 'node:fs';
import { editConfig } from '../config/edit.ts';
import { type Config, loadConfig } from '../config/load.ts';
import { fingerprint, parseVkey, type Vkey } from '../formats/vkey.ts';
import { aboutKeys, hasSigned } from '../state/identity.ts';
import type { State } from '../state/state.ts';
import type { Identity } from '../store/store.ts';

export function withRetired(identity: Identity, keys: readonly Vkey[]): Identity {
  const known = { ...identity.keys };
  for (const print of keys.map(({ publicKey }) => fingerprint(publicKey))) {
    if (known[print]) known[print] = { ...known[print], retired: true };
  }
  return { ...identity, keys: known };
}

/** The keys that may have signed for this state, and that the config has dropped without `keys retire`. */
function missingKeys(identity: Identity, present: readonly Vkey[]): { text: string; key: Vkey }[] {
  const prints = present.map(({ publicKey }) => fingerprint(publicKey));
  return Object.entries(identity.keys).flatMap(([print, { vkey, retired, awaited }]) =>
    vkey === undefined || retired || awaited || prints.includes(print)
      ? []
      : { text: vkey, key: parseVkey(vkey) },
  );
}

/**
 * Notes in the state that those keys have left, and gives the vkeys that `retiredKeys` lacks. `first` sees them before
 * the state changes.
 */
export async function dropMissingKeys(
  config: Config,
  state: State,
  keys: readonly Vkey[],
  first?: (unlisted: string[]) => void,
): Promise<string[]> {
  const { header } = await state.read();
  const missing = missingKeys(header.identity, keys);
  if (missing.length === 0 || !hasSigned(header)) return [];
  const unlisted = missing.map(({ text }) => text).filter((text) => !config.retiredKeys.includes(text));
  first?.(unlisted);
  const gone = missing.map(({ key }) => key);
  await state.amend('keys', (now) => withRetired(now, gone), { ...aboutKeys(gone), retired: true });
  return unlisted;
}

/** Puts those keys into the config's `retiredKeys`, and gives the ones that were not there yet. */
export async function retireMissingKeys(
  config: Config,
  state: State,
  keys: readonly Vkey[],
): Promise<Vkey[]> {
  if (!existsSync(config.file)) return [];
  const saved = loadConfig(config.file);
  const list = (vkeys: string[]): void =>
    editConfig(
      saved,
      vkeys.map((append) => ({ key: 'retiredKeys', append })),
    );
  return (await dropMissingKeys(saved, state, keys, list)).map((text) => parseVkey(text));
}
