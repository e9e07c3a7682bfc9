import * as ed25519 from '@noble/ed25519';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { describe, expect, onTestFinished, test } from 'vitest';

export async function verifies({ algorithm, publicKey }, message, signature) {
  return algorithm === 'ed25519'
    ? ed25519.verifyAsync(signature, message, publicKey, { zip215: false })
    : ml_dsa44.verify(signature, message, publicKey);
}

/** What every signer must do. `open` runs inside each test. */
export function signerContract(title, algorithm, open) {
  const opened = async () => {
    const signer = await open();
    onTestFinished(() => signer.close());
    return signer;
  };

  describe(`signer contract: ${title}`, () => {
    test('states its algorithm and raw public key', async () => {
      const signer = await opened();
      expect(signer.algorithm).toBe(algorithm);
      expect(signer.publicKey).toHaveLength(algorithm === 'ed25519' ? 32 : 1312);
    });

    test('signs the message itself, short or long', async () => {
      const signer = await opened();
      for (const length of [1, 64, 1500]) {
        const message = new Uint8Array(length).fill(7);
        const signature = await signer.sign(message);
        expect(await verifies(signer, message, signature)).toBe(true);
        expect(await verifies(signer, new Uint8Array(length), signature)).toBe(false);
      }
    });

    test('gives each concurrent caller its own signature', async () => {
      const signer = await opened();
      const messages = Array.from({ length: 20 }, (_, i) => Buffer.from(`message ${i}`));
      const signatures = await Promise.all(messages.map((message) => signer.sign(message)));
      for (const [i, message] of messages.entries()) {
        expect(await verifies(signer, message, signatures[i])).toBe(true);
      }
    });

    test('rejects once closed, and closes twice', async () => {
      const signer = await opened();
      await signer.close();
      await expect(signer.sign(Buffer.from('late'))).rejects.toThrow(/closed/);
      await signer.close();
    });
  });
}
