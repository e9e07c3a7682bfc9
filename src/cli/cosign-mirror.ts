// What `cosigner cosign` does on a mirror: it makes the checkpoint pending, fetches its entries, and then signs it.

import { parseAddCheckpoint } from '../formats/add-checkpoint.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { sameTree } from '../merkle/tree.ts';
import type { Mirror } from '../mirror/mirror.ts';
import { readHeads } from '../mirror/pending.ts';
import { pullAndSign } from '../mirror/pull.ts';
import { openCheckpoint } from '../trust/open.ts';
import { isRequest, type ProofSource, toRequest } from './checkpoint-input.ts';

export async function cosignOnMirror(mirror: Mirror, text: string, source: ProofSource): Promise<string> {
  const { engine } = mirror;
  const checkpoint = isRequest(text) ? parseAddCheckpoint(text).checkpoint : parseSignedCheckpoint(text);
  const log = await engine.logs.find(checkpoint.origin, 'public');
  const tree = openCheckpoint(checkpoint, log.keys);
  const { signed, pending } = await readHeads(engine, log);
  // A copy is repaired up to its signed tree, which may be behind the pending one.
  if (!signed?.note || !sameTree(signed, tree))
    await mirror.addCheckpoint(await toRequest(engine, text, source, () => ({ log, tree, stored: pending })));
  return (await pullAndSign(mirror, log, tree.size, source.tiles)).note;
}
