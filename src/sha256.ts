import { hash } from 'node:crypto';

/** The digest comes as a string and goes into Node's pool: a Buffer of its own would cost more than the hashing. */
export function sha256(bytes: Uint8Array): Uint8Array {
  return Buffer.from(hash('sha256', bytes, 'binary'), 'binary');
}
