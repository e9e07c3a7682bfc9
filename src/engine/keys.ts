// Our own keys, and the message that each type of key signs. See c2sp.org/tlog-cosignature.

import { SIGNATURE_BYTES } from '../../signers/algorithms.ts';
import type { Algorithm, Signer } from '../../signers/signer.ts';
import { CosignerError, misconfigured, within } from '../errors.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import {
  checkFitsSubtreeMessage,
  cosignatureMessage,
  encodeTimestamped,
  type Subtree,
  subtreeMessage,
} from '../formats/cosignature.ts';
import type { SignatureLine } from '../formats/note.ts';
import { fingerprint, KeyType, makeVkey } from '../formats/vkey.ts';
import { refuseWeakKey } from '../formats/weak-key.ts';
import { Verifier } from '../trust/verifier.ts';

export interface KeyEntry {
  readonly signer: Signer;
  /** `cosignature` (0x04 or 0x06) by default. `log` is a plain Ed25519 signature (0x01), for own logs only. */
  readonly type?: 'cosignature' | 'log' | undefined;
}

export function keyTypeOf(algorithm: Algorithm, type: KeyEntry['type']): KeyType {
  if (algorithm === 'ed25519') return type === 'log' ? KeyType.ed25519 : KeyType.ed25519Cosignature;
  if (type === 'log')
    throw misconfigured('only an Ed25519 key can have the type "log". ML-DSA signs own logs as it is');
  return KeyType.mlDsaCosignature;
}

/** A plain signature (0x01) makes the log's own statement, so such a key never signs for another's log. */
export function keysFor<Key extends { readonly type: KeyType }>(
  log: { readonly own: boolean },
  keys: readonly Key[],
): readonly Key[] {
  return log.own ? keys : keys.filter(({ type }) => type !== KeyType.ed25519);
}

export class OwnKey extends Verifier {
  readonly signer: Signer;

  constructor(name: string, { signer, type }: KeyEntry) {
    super(makeVkey(name, keyTypeOf(signer.algorithm, type), signer.publicKey));
    if (this.type === KeyType.mlDsaCosignature) checkFitsSubtreeMessage(name);
    this.signer = signer;
  }

  signCheckpoint({ origin, size, root, text }: SignedCheckpoint, timestamp: bigint): Promise<SignatureLine> {
    if (this.type === KeyType.ed25519) return this.#sign(Buffer.from(text));
    if (this.type === KeyType.ed25519Cosignature)
      return this.#sign(cosignatureMessage(timestamp, text), timestamp);
    return this.#sign(
      subtreeMessage(this.name, timestamp, origin, { start: 0n, end: size, hash: root }),
      timestamp,
    );
  }

  /** Only an ML-DSA key signs subtrees. Such a signature has the time zero, so it cannot pass for a fresh cosignature. */
  signSubtree(origin: string, subtree: Subtree): Promise<SignatureLine> {
    return this.#sign(subtreeMessage(this.name, 0n, origin, subtree), 0n);
  }

  async #sign(message: Uint8Array, timestamp?: bigint): Promise<SignatureLine> {
    const { algorithm } = this.signer;
    try {
      const bare = await this.signer.sign(message);
      if (bare.length !== SIGNATURE_BYTES[algorithm]) throw new Error(`it returned ${bare.length} bytes`);
      const signature = timestamp === undefined ? bare : encodeTimestamped({ timestamp, signature: bare });
      return { name: this.name, keyId: this.keyId, signature };
    } catch (cause) {
      throw new CosignerError('unavailable', `the ${algorithm} signer is unavailable`, { cause });
    }
  }
}

export function ownKeys(name: string, entries: readonly KeyEntry[]): OwnKey[] {
  for (const [i, { signer }] of entries.entries()) {
    if (signer.algorithm === 'ed25519') within(`keys[${i}]`, () => refuseWeakKey(signer.publicKey), 'config');
  }
  const keys = within('name', () => entries.map((entry) => new OwnKey(name, entry)), 'config');
  if (keys.length === 0) throw misconfigured('keys: give at least one key');
  if (new Set(keys.map(({ publicKey }) => fingerprint(publicKey))).size < keys.length) {
    throw misconfigured('keys: one key is listed twice. A key has one type: remove the second entry');
  }
  return keys;
}
