// This file builds an inclusion proof (c2sp.org/tlog-proof) from a log's tiles.

import { misconfigured } from '../errors.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { type Input, signedText } from '../formats/text.ts';
import { encodeTlogProof } from '../formats/tlog-proof.ts';
import type { Tiles } from './tiles.ts';

/** Writes a `.tlog-proof` for the leaf at `index`. The checkpoint goes in as it is, with its cosignatures. */
export async function prove(
  checkpoint: Input,
  options: { readonly tiles: Tiles; readonly index: bigint; readonly extra?: Uint8Array | undefined },
): Promise<string> {
  const { tiles, index, extra } = options;
  const tree = parseSignedCheckpoint(checkpoint);
  if (index < 0n || index >= tree.size)
    throw misconfigured(`there is no leaf ${index} in a tree of size ${tree.size}`);
  const { proof } = await tiles.subtree(tree, { start: index, end: index + 1n });
  // `signedText` applies the verifier's size limit, so that we never return a proof that a verifier would
  // refuse as too large.
  return signedText(
    encodeTlogProof({ extra, index, proof }, signedText(checkpoint, 'the checkpoint')),
    'the proof',
  );
}
