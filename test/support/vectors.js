// Other people's checkpoints, proofs and policies, found through COSIGNER_VECTORS.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';

const root = process.env.COSIGNER_VECTORS;

export const vectorPath = (file) => join(root, file);
export const readVector = (file) => readFileSync(vectorPath(file));

/** The index's entries of these kinds. Throws if there are none, so that a suite cannot pass empty. */
export function vectors(...kinds) {
  const found = JSON.parse(readVector('index.json')).filter(({ kind }) => kinds.includes(kind));
  if (found.length === 0) throw new Error(`the index lists no ${kinds.join(' or ')}`);
  return found;
}

/** Like `describe`, but reported as skipped without the vectors. */
export function describeVectors(title, define) {
  if (root) describe(title, define);
  else test.skip(`${title} (needs COSIGNER_VECTORS)`, define);
}
