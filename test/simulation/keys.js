// Ed25519 keys that are the same for every seed.

import { createHash, createPrivateKey, createPublicKey, sign } from 'node:crypto';

const PKCS8_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex');

export function keyNamed(name) {
  const key = Buffer.concat([PKCS8_PREFIX, createHash('sha256').update(name).digest()]);
  const privateKey = createPrivateKey({ key, format: 'der', type: 'pkcs8' });
  const publicKey = createPublicKey(privateKey).export({ format: 'der', type: 'spki' }).subarray(-32);
  return { publicKey, sign: (message) => sign(null, Buffer.from(message), privateKey) };
}
