// Checks, for `doctor`, that each key can sign and that a key on a token cannot leave it.

import { verifierFor } from '../../../signers/algorithms.ts';
import { isPkcs11Signer, type Pkcs11Signer } from '../../../signers/pkcs11/signer.ts';
import { PROBE, SignerError } from '../../../signers/signer.ts';
import type { OwnKey } from '../../engine/keys.ts';
import { keyLabel } from '../../formats/vkey.ts';
import { examine, type Finding, ok, warn } from './finding.ts';

const SIGNATURES = 5;
export const SLOW_MS = 500;

export async function examineKey(key: OwnKey): Promise<Finding[]> {
  const { signer } = key;
  return [
    ...(isPkcs11Signer(signer) ? await examine('token', () => examineToken(signer, keyLabel(key))) : []),
    ...(await examine('signature', () => testSignature(key))),
  ];
}

async function examineToken(signer: Pkcs11Signer, label: string): Promise<Finding[]> {
  const { module, library, token, pin, sensitive, extractable, neverExtractable } = await signer.describe();
  const remedy = 'Rotate to a key that "cosigner init" generates on the token';
  const attributes = (): Finding => {
    if (sensitive === false) return warn('key', `${label} is not sensitive, so it can be read. ${remedy}`);
    if (extractable === true) return warn('key', `${label} is extractable. ${remedy}`);
    if (sensitive === undefined || extractable === undefined)
      return warn(
        'key',
        `the token does not say whether ${label} can leave it. Check with the vendor's tool`,
      );
    if (neverExtractable === false)
      return warn(
        'key',
        `${label} cannot leave the token, but has been outside it. Destroy other copies, or rotate`,
      );
    return ok('key', `${label} is sensitive and not extractable`);
  };
  return [
    ok('module', `${module} (${library})`),
    ok('token', token),
    pin === 'count-low'
      ? warn('pin', 'accepted, but the token has counted a wrong PIN. Find out who tried it')
      : ok('pin', pin === 'none' ? 'the token needs none' : 'accepted'),
    attributes(),
  ];
}

async function testSignature(key: OwnKey): Promise<Finding[]> {
  const { signer } = key;
  const verify = verifierFor(signer.algorithm, signer.publicKey);
  const times: number[] = [];
  for (let count = 0; count < SIGNATURES; count++) {
    const start = performance.now();
    const signature = await signer.sign(PROBE);
    times.push(performance.now() - start);
    if (!verify(PROBE, signature))
      throw new SignerError(
        'unavailable',
        `a signature by ${keyLabel(key)} does not verify. Check the device`,
      );
  }
  const median = times.sort((a, b) => a - b)[SIGNATURES >> 1] ?? 0;
  const detail = `${keyLabel(key)} signs with ${signer.algorithm} in ${median.toFixed(1)} ms`;
  return [
    median > SLOW_MS
      ? warn('signature', `${detail}. Serve few logs, or use a faster device`)
      : ok('signature', detail),
  ];
}
