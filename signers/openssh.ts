// This file implements the SSH wire encoding (RFC 4251, section 5), which key files and the agent protocol
// share. An integer is 4 bytes, big-endian, and a string is its length followed by its bytes.

import { Buffer } from 'buffer';
import type { Algorithm } from './signer.ts';

export const SSH_ED25519 = 'ssh-ed25519';
/** The names come from RFC 8709 and draft-sfluhrer-ssh-mldsa. */
export const SSH_KEY_TYPES = { ed25519: SSH_ED25519, 'ml-dsa-44': 'ssh-mldsa-44' } as const;

export function sshUint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** A "string": a 4-byte length, then the bytes. */
export function sshString(value: Uint8Array | string): Buffer {
  const bytes = Buffer.from(value);
  return Buffer.concat([sshUint32(bytes.length), bytes]);
}

/** A public key as agents list it and `.pub` files hold it. */
export function publicKeyBlob(publicKey: Uint8Array, algorithm: Algorithm = 'ed25519'): Buffer {
  return Buffer.concat([sshString(SSH_KEY_TYPES[algorithm]), sshString(publicKey)]);
}

/** Reads fields in order, and throws the caller's own error where the bytes run out. */
export class SshReader {
  #rest: Buffer;
  readonly #truncated: () => Error;

  constructor(bytes: Buffer, truncated: () => Error) {
    this.#rest = bytes;
    this.#truncated = truncated;
  }

  bytes(length: number): Buffer {
    if (length > this.#rest.length) throw this.#truncated();
    const taken = this.#rest.subarray(0, length);
    this.#rest = this.#rest.subarray(length);
    return taken;
  }

  uint32(): number {
    return this.bytes(4).readUInt32BE();
  }

  string(): Buffer {
    return this.bytes(this.uint32());
  }

  text(): string {
    return this.string().toString('latin1');
  }
}
