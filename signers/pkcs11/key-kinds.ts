// This file describes how each algorithm's keys are recognised, read and generated on a token.

import { fromSpki, PUBLIC_KEY_BYTES } from '../public-keys.ts';
import type { Algorithm } from '../signer.ts';
import { CKA, CKK, CKM, CKP_ML_DSA_44, ulong } from './cryptoki.ts';
import type { Template } from './cryptoki.ts';
import { CURVES, decodePoint, isEd25519 } from './encodings.ts';

export interface KeyKind {
  name: string;
  signMechanism: number;
  generateMechanism: number;
  keyTypes: number[];
  /** The attribute that tells apart the algorithms of one key type. */
  parameters: number;
  /** The values of that attribute to try, in order, when generating a key. */
  generateWith: Template[number]['value'][];
  /** Says what is wrong with a key whose `parameters` attribute has this value, if anything is. */
  mismatch(parameters: Buffer): string | undefined;
  /** These list the attributes of the public and the private object that may hold the public key. */
  onPublicObject: number[];
  onPrivateObject: number[];
  decode(publicKey: Buffer): Uint8Array | undefined;
}

export const KEY_KINDS: Record<Algorithm, KeyKind> = {
  ed25519: {
    name: 'Ed25519',
    signMechanism: CKM.EDDSA,
    generateMechanism: CKM.EC_EDWARDS_KEY_PAIR_GEN,
    keyTypes: [CKK.EC_EDWARDS, CKK.EC],
    parameters: CKA.EC_PARAMS,
    generateWith: CURVES,
    mismatch: (curve) => (isEd25519(curve) ? undefined : `its curve is ${curve.toString('hex', 0, 32)}`),
    onPublicObject: [CKA.EC_POINT, CKA.PUBLIC_KEY_INFO],
    onPrivateObject: [CKA.EC_POINT, CKA.PUBLIC_KEY_INFO],
    decode: decodePoint,
  },
  'ml-dsa-44': {
    name: 'ML-DSA-44',
    signMechanism: CKM.ML_DSA,
    generateMechanism: CKM.ML_DSA_KEY_PAIR_GEN,
    keyTypes: [CKK.ML_DSA],
    parameters: CKA.PARAMETER_SET,
    generateWith: [CKP_ML_DSA_44],
    mismatch: (set) =>
      Number(ulong(set)) === CKP_ML_DSA_44 ? undefined : `its parameter set is ${ulong(set)}`,
    onPublicObject: [CKA.VALUE, CKA.PUBLIC_KEY_INFO],
    // The private object's CKA_VALUE is the private key, so it is never requested.
    onPrivateObject: [CKA.PUBLIC_KEY_INFO],
    decode: (key) => (key.length === PUBLIC_KEY_BYTES['ml-dsa-44'] ? key : fromSpki('ml-dsa-44', key)),
  },
};
