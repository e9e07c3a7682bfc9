// `state backup` copies the state into one SQLite file, which is marked so that it cannot sign by itself.

import { existsSync } from 'node:fs';
import { misconfigured } from '../errors.ts';
import type { State } from '../state/state.ts';
import { copyContents, write } from './copy.ts';
import { writeNewFile } from './new-file.ts';

export const BACKUP = 'it is a backup';

/** Returns the number of trees copied. */
export async function backUp(state: State, path: string): Promise<number> {
  if (existsSync(path)) throw misconfigured(`${path} exists, and a backup overwrites nothing`);
  const { identity } = (await state.read()).header;
  return writeNewFile(path, async (copy) => {
    // The halt has the lowest revision, so that it never spreads to a ledger if the backup is put in the state's place.
    const header = await write(copy, undefined, { identity: { ...identity, revision: 1, halt: BACKUP } });
    return copyContents(state, copy, header);
  });
}
