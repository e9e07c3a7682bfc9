// What `cosign` and `sign-checkpoint` share: making a request from a bare checkpoint.

import { normalizeSaved } from '../../signers/saved-text.ts';
import type { Engine } from '../engine/engine.ts';
import type { Log } from '../engine/logs.ts';
import { CosignerError, misconfigured, within } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { encodeAddCheckpoint } from '../formats/add-checkpoint.ts';
import { parseProofLines } from '../formats/proof-lines.ts';
import { MAX_INPUT_BYTES } from '../formats/text.ts';
import type { Tree } from '../merkle/tree.ts';
import { value } from './command.ts';

export const proofOptions = {
  proof: value('The consistency proof from the stored tree, one base64 hash a line'),
};

/** `text` as it is if it is a request already. Otherwise `identify` gives the checkpoint's log and tree. */
export async function toRequest(
  engine: Engine,
  text: string,
  options: { proof: string | undefined },
  identify: () => Promise<{ log: Log; tree: Tree }> | { log: Log; tree: Tree },
): Promise<string> {
  // An origin may start with "old " too, but a size follows it.
  if (/^old .*\n(?!\d+\n)/.test(text)) {
    if (options.proof !== undefined)
      throw misconfigured('a request that starts with "old" has its own proof');
    return text;
  }
  const { log, tree } = await identify();
  const stored = (await engine.state.read(log)).head?.size ?? 0n;
  if (options.proof === undefined && stored > 0n && stored < tree.size) {
    throw new CosignerError(
      'inconsistent',
      `give a consistency proof from size ${stored} to ${tree.size} with --proof`,
    );
  }
  const proof = options.proof === undefined ? [] : readProof(options.proof);
  return encodeAddCheckpoint({ oldSize: stored < tree.size ? stored : tree.size, proof }, text);
}

function readProof(file: string): Uint8Array[] {
  const text = normalizeSaved(readFileUpTo(file, MAX_INPUT_BYTES)).toString();
  return within(file, () => parseProofLines(text.split('\n').filter((line) => line !== '')));
}
