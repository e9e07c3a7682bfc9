// Checks, for `doctor`, that a mirror's storage has each signed tree. It reads only the right edge, and writes nothing.

import { existsSync } from 'node:fs';
import type { Config } from '../../config/load.ts';
import { CosignerError } from '../../errors.ts';
import { originHash } from '../../formats/checkpoint.ts';
import { quote } from '../../formats/text.ts';
import { Incomplete, LogCopy } from '../../mirror/log-copy.ts';
import { openStorage } from '../../service/mirror.ts';
import type { Replica } from '../../state/replica.ts';
import { fail, type Finding, ok } from './finding.ts';

const REMEDY =
  'Run "cosigner mirror check", and then "cosigner cosign --tiles URL" or wait for the next upload';

export async function examineStorage(config: Config, state: Replica): Promise<Finding[]> {
  const storage = await openStorage(config);
  if (!storage.name.startsWith('s3://') && !existsSync(storage.name))
    throw new CosignerError(
      'unavailable',
      `there is no folder ${storage.name}. Mount its volume, or make the folder`,
    );
  await storage.list('next');
  const heads = (await state.use((store) => store.heads())).filter((head) => !head.pending);
  const findings: Finding[] = [];
  for (const head of heads) {
    try {
      await new LogCopy(storage, originHash(head.origin)).checkHolds(head);
    } catch (error) {
      if (!(error instanceof Incomplete)) throw error;
      const finding = `${quote(head.origin)} gets no signature, because ${String(error.cause)}. ${REMEDY}`;
      findings.push(fail('storage', new CosignerError('held', finding)));
    }
  }
  return findings.length > 0
    ? findings
    : [ok('storage', `${storage.name} has every signed tree. Trees: ${heads.length}`)];
}
