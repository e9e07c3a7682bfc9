// Run by shim.c with a key's ID and perhaps a message, both in hex. Prints the signature, or the public key.

import { hash } from 'node:crypto';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';

const [id, message] = process.argv.slice(2).map((text) => Buffer.from(text, 'hex'));
const { publicKey, secretKey } = ml_dsa44.keygen(hash('sha256', id, 'buffer'));
process.stdout.write(message ? ml_dsa44.sign(message, secretKey) : publicKey);
