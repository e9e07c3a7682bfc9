// This file converts public keys between formats, and Certificate Transparency tree heads to and from
// checkpoints.

import { misconfigured, within } from '../errors.ts';
import { parseSignedCheckpoint, withSignatures } from '../formats/checkpoint.ts';
import { encodeTimestamped, parseTimestamped, type Timestamped } from '../formats/cosignature.ts';
import { encodeNote } from '../formats/note.ts';
import { encodePublicKey, type KeyFormat, parsePublicKey, type PublicKey } from '../formats/public-key.ts';
import { encodeSth, parseSth } from '../formats/sth.ts';
import type { Input } from '../formats/text.ts';
import { KeyType, makeVkey, parseVkey, type Vkey } from '../formats/vkey.ts';
import { openCheckpoint } from './open.ts';
import { Verifier } from './verifier.ts';

export const KEY_ROLES = ['log', 'cosignature', 'rfc6962'] as const;

/** These options apply when the output is a vkey. If the input is a vkey too, both default to its values. */
export interface ConvertOptions {
  readonly name?: string | undefined;
  readonly type?: (typeof KEY_ROLES)[number] | undefined;
}

const TYPES: Record<PublicKey['algorithm'], Partial<Record<string, KeyType>>> = {
  ed25519: { log: KeyType.ed25519, cosignature: KeyType.ed25519Cosignature },
  'ml-dsa-44': { log: KeyType.mlDsaCosignature, cosignature: KeyType.mlDsaCosignature },
  spki: { log: KeyType.ecdsa, rfc6962: KeyType.rfc6962 },
};

/** Takes a public key as a vkey, in hex, as an OpenSSH line or in PEM, and gives it in one of those forms. */
export function convertKey(text: string, to: KeyFormat, options: ConvertOptions = {}): string {
  const key = parsePublicKey(text);
  return encodePublicKey(to === 'vkey' ? { ...key, vkey: toVkey(key, options) } : key, to);
}

function toVkey(
  { algorithm, publicKey, vkey }: PublicKey,
  { name = vkey?.name, type }: ConvertOptions,
): Vkey {
  if (name === undefined) throw misconfigured('a vkey needs a name: give one');
  // There is no default for Ed25519: a witness key published as a log key is a common mistake.
  const implied = algorithm === 'ml-dsa-44' ? KeyType.mlDsaCosignature : vkey?.type;
  const chosen = type === undefined ? implied : TYPES[algorithm][type];
  if (chosen === undefined)
    throw misconfigured(`this key's vkey needs a type: ${Object.keys(TYPES[algorithm]).join(' or ')}`);
  return within('the vkey', () => new Verifier(makeVkey(name, chosen, publicKey)), 'config');
}

function ctKey(vkey: string): Verifier {
  const key = within('the key', () => new Verifier(parseVkey(vkey)), 'config');
  if (key.type !== KeyType.rfc6962)
    throw misconfigured(`a tree head needs a vkey of type 0x05, not 0x0${key.type}`);
  return key;
}

/** Turns a get-sth reply into a checkpoint whose origin is the vkey's name. Throws unless its signature verifies. */
export function sthToCheckpoint(reply: string, vkey: string): string {
  const key = ctKey(vkey);
  const sth = parseSth(reply);
  const line = { name: key.name, keyId: key.keyId, signature: encodeTimestamped(sth) };
  return encodeNote(
    openCheckpoint(withSignatures({ ...sth, origin: key.name, extensions: [] }, [line]), [key]),
  );
}

/** Turns a checkpoint into a get-sth reply. Throws unless the vkey has signed it. */
export function checkpointToSth(checkpoint: Input, vkey: string): string {
  const { size, root, signatures } = openCheckpoint(parseSignedCheckpoint(checkpoint), [ctKey(vkey)]);
  return signatures
    .map(({ signature }) => encodeSth({ size, root, ...(parseTimestamped(signature) as Timestamped) }))
    .join('');
}
