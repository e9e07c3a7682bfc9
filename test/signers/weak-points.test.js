import { expect, test } from 'vitest';
import { verifierFor } from '../../signers/algorithms.ts';
import { edgeSignatures } from '../support/ed25519-edges.js';

test('an R of small order is refused on every Node, in the thread pool too', async () => {
  const message = Buffer.from('message');
  for (const { kind, publicKey, signature } of edgeSignatures(message)) {
    if (!kind.startsWith('A ordinary')) continue;
    const verify = verifierFor('ed25519', publicKey);
    const valid = kind === 'A ordinary, R ordinary, S reduced';
    expect([verify(message, signature), await verify.offThread(message, signature)], kind).toEqual([
      valid,
      valid,
    ]);
  }
});
