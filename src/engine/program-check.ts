// The check that a mirror, or a program which embeds the library, adds. It can refuse a request, and can allow nothing more.

import { CosignerError } from '../errors.ts';
import type { Checkpoint } from '../formats/checkpoint.ts';
import type { Subtree } from '../formats/cosignature.ts';

/** What is about to be signed. Its signatures and proof have been verified. */
export type Statement =
  | ({ readonly kind: 'checkpoint'; readonly oldSize: bigint } & Checkpoint)
  | ({ readonly kind: 'subtree'; readonly origin: string } & Subtree);

/**
 * Runs before signing, and only `true` lets it go on. Anything else refuses (403), and a throw means "not now"
 * (503). It holds no lock, so the request may still lose to another afterwards.
 */
export type Check = (statement: Statement) => boolean | Promise<boolean>;

/** A check of our own throws this, so that its caller sees the true cause. */
export class Refusal extends CosignerError {}

export async function runCheck(check: Check, statement: Statement): Promise<void> {
  const copy =
    statement.kind === 'checkpoint'
      ? { ...statement, root: Uint8Array.from(statement.root), extensions: [...statement.extensions] }
      : { ...statement, hash: Uint8Array.from(statement.hash) };
  let verdict: unknown;
  try {
    verdict = await check(copy);
  } catch (cause) {
    if (cause instanceof Refusal) throw cause;
    throw new CosignerError('unavailable', "this cosigner's own check could not be made", { cause });
  }
  if (verdict !== true)
    throw new CosignerError('refused', `this cosigner's own check refuses the ${statement.kind}`);
}
