// Builds a request from a bare checkpoint, for `cosign` and `sign-checkpoint`, and reads consistency proofs.

import { normalizeSaved } from '../../signers/saved-text.ts';
import { openTiles, type Tiles } from '../client/tiles.ts';
import type { Engine } from '../engine/engine.ts';
import type { Log } from '../engine/log.ts';
import { CosignerError, explain, misconfigured, within } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { encodeAddCheckpoint } from '../formats/add-checkpoint.ts';
import { kindOf } from '../formats/kind.ts';
import { parseProofLines } from '../formats/proof-lines.ts';
import { MAX_INPUT_BYTES } from '../formats/text.ts';
import type { Tree } from '../merkle/tree.ts';
import type { Proofs } from '../operations/holds.ts';
import { value } from './command.ts';
import { say } from './io.ts';
import { tilesOption } from './tiles-input.ts';

export const proofOptions = {
  proof: {
    ...value('The consistency proof from the stored tree, one base64 hash a line'),
    conflicts: 'tiles',
  },
  tiles: tilesOption,
};

export interface ProofSource {
  readonly proof: string | undefined;
  readonly tiles: Tiles | undefined;
}

interface Identified {
  readonly log: Log;
  readonly tree: Tree;
  /** The tree to prove from. By default it is the log's signed one. */
  readonly stored?: Tree | undefined;
}

export function isRequest(text: string): boolean {
  return ['add-checkpoint', 'sign-checkpoint'].includes(kindOf(text));
}

/** Returns `text` unchanged if it is already a request. Otherwise `identify` supplies the checkpoint's log and tree. */
export async function toRequest(
  engine: Engine,
  text: string,
  source: ProofSource,
  identify: () => Promise<Identified> | Identified,
): Promise<string> {
  if (isRequest(text)) {
    if (source.proof !== undefined || source.tiles)
      throw misconfigured('a request that starts with "old" has its own proof');
    return text;
  }
  const { log, tree, stored } = await identify();
  const size = (stored ?? (await engine.state.read(log)).head)?.size ?? 0n;
  const oldSize = size < tree.size ? size : tree.size;
  return encodeAddCheckpoint({ oldSize, proof: await proofFrom(source, oldSize, tree) }, text);
}

async function proofFrom(
  { proof, tiles }: ProofSource,
  oldSize: bigint,
  tree: Tree,
): Promise<readonly Uint8Array[]> {
  if (tiles) return tiles.consistencyProof(tree, oldSize);
  if (proof !== undefined) return readProof(proof);
  if (oldSize === 0n || oldSize === tree.size) return [];
  throw new CosignerError(
    'inconsistent',
    `give a consistency proof from size ${oldSize} to ${tree.size} with --proof or --tiles`,
  );
}

function readProof(file: string): Uint8Array[] {
  const text = normalizeSaved(readFileUpTo(file, MAX_INPUT_BYTES)).toString();
  return within(file, () => parseProofLines(text.match(/\S+/g) ?? []));
}

/** The options do not say which log a proof file or tile location belongs to, so each is tried for every log. */
export function proofsFrom(files: readonly string[], locations: readonly string[]): Proofs {
  const written = files.map(readProof);
  const tiled = locations.map(openTiles);
  return async (oldSize, tree) => {
    const results = await Promise.allSettled(tiled.map((tiles) => tiles.consistencyProof(tree, oldSize)));
    const built = results.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
    for (const result of built.length > 0 ? [] : results)
      if (result.status === 'rejected') say(explain(result.reason));
    return [...written, ...built];
  };
}
