// Checks, for `doctor`, that each bastion can be reached and accepts our key.

import type { Config } from '../../config/load.ts';
import { CosignerError } from '../../errors.ts';
import type { Vkey } from '../../formats/vkey.ts';
import { tryBastion } from '../../server/bastion.ts';
import { authority } from '../../server/listen.ts';
import { bastionCa, bastionKey } from '../../service/bastion.ts';
import { fail, type Finding, ok } from './finding.ts';

export async function examineBastions(config: Config, keys: readonly Vkey[]): Promise<Finding[]> {
  const own = await bastionKey(config, keys);
  if (!config.bastion || !own) return [];
  const ca = bastionCa(config);
  return Promise.all(
    config.bastion.addresses.map(async (address) => {
      const name = authority(address);
      const trouble = await tryBastion({ address, key: own.key, ca });
      if (trouble === undefined) return ok('bastion', `${name} accepts our key hash ${own.hash}`);
      const remedy = `Check "bastion" in the config, and that the bastion allows our key hash ${own.hash}`;
      return fail('bastion', new CosignerError('unavailable', `${name}: ${trouble}. ${remedy}`));
    }),
  );
}
