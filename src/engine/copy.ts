// Copying a whole state into an empty one, of any store.

import { CosignerError, misconfigured } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import type { Head, Header } from '../store/store.ts';
import type { State, Writes } from './state.ts';

const BATCH = 500;

/** The copy is halted for `reason` from its first commit on, so a part of one can never sign. Gives its trees' count. */
export async function copyState(from: State, to: State, reason: string): Promise<number> {
  const { identity } = (await from.read()).header;
  const first = await to.commit(undefined, { identity: { ...identity, revision: 1, halt: reason } });
  if (!first) throw misconfigured('the state to copy into is not empty');
  const write = async (basis: Header, writes: Writes): Promise<void> => {
    if (!(await to.commit(basis, writes)))
      throw new CosignerError('unavailable', 'another process wrote to the copy');
  };
  const origins = (await from.use((store) => store.heads())).map(({ origin }) => origin);
  for (let start = 0; start < origins.length; start += BATCH) {
    const heads = new Map<string, Head>();
    for (const origin of origins.slice(start, start + BATCH)) {
      const hash = originHash(origin);
      const { head } = await from.read({ origin, hash });
      if (!head) throw new CosignerError('held', 'a stored tree is damaged. Run "cosigner doctor"');
      heads.set(hash, { ...head, revision: 1 });
    }
    await write(first, { heads });
  }
  await write(
    first,
    await from.use(async (store) => ({ logs: await store.logs(), evidence: await store.evidence() })),
  );
  return origins.length;
}
