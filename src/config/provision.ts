// Making the keys and the state that a config lacks.

import type { Signer } from '../../signers/signer.ts';
import { checkKeys, withKeys } from '../engine/identity.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError } from '../errors.ts';
import { closeKeys, type KeyOptions, openKeys } from './keys.ts';
import type { Config } from './load.ts';
import { openState } from './open.ts';

export interface Provisioned {
  readonly keys: readonly OwnKey[];
  readonly generated: readonly OwnKey[];
  /** Why the state cannot sign yet. */
  readonly waiting?: string;
}

/** With `unusedKey`, the operator vouches that no key has signed anything that this state does not know. */
export async function provision(
  config: Config,
  options: Pick<KeyOptions, 'prompt'> & { unusedKey: boolean },
): Promise<Provisioned> {
  const made = new Set<Signer>();
  const keys = await openKeys(config, { prompt: options.prompt, onGenerated: (signer) => made.add(signer) });
  const generated = keys.filter(({ signer }) => made.has(signer));
  try {
    const state = openState(config, true);
    try {
      await state.amend((identity) => withKeys(identity, keys, options.unusedKey ? keys : generated));
      const { identity } = (await state.read()).header;
      try {
        checkKeys(identity, keys);
      } catch (error) {
        if (error instanceof CosignerError && error.code === 'held')
          return { keys, generated, waiting: error.message };
        throw error;
      }
      return { keys, generated };
    } finally {
      await state.close();
    }
  } finally {
    await closeKeys(keys);
  }
}
