// The device's end of one SCP03 session.

import { createDecipheriv, pbkdf2Sync, randomBytes } from 'node:crypto';
import { cmac, encrypt, pad, toBlock, ZERO_BLOCK } from './cmac.js';
import { frame, Refusal, uint } from './wire.js';

const PURPOSE = { cardCryptogram: 0, hostCryptogram: 1, encryption: 4, commandMac: 6, replyMac: 7 };
const MAC_BYTES = 8;

/** An authentication key's two halves, for encryption and for MACs. */
export const passwordKeys = (password) => pbkdf2Sync(password, 'Yubico', 10_000, 32, 'sha256');

export class Channel {
  authenticated = false;
  /** The answer to the command that created the session. */
  greeting;
  #id;
  #keys;
  #hostCryptogram;
  #chain = ZERO_BLOCK;
  #counter = 0n;

  constructor(id, staticKeys, hostChallenge) {
    const challenge = randomBytes(8);
    const derive = (key, purpose, bytes) => {
      const input = [uint(PURPOSE[purpose], 12), uint(8 * bytes, 3), uint(1, 1), hostChallenge, challenge];
      return cmac(key, Buffer.concat(input)).subarray(0, bytes);
    };
    this.#id = Buffer.of(id);
    this.#keys = {
      encryption: derive(staticKeys.subarray(0, 16), 'encryption', 16),
      command: derive(staticKeys.subarray(16), 'commandMac', 16),
      reply: derive(staticKeys.subarray(16), 'replyMac', 16),
    };
    this.#hostCryptogram = derive(this.#keys.command, 'hostCryptogram', 8);
    this.greeting = Buffer.concat([this.#id, challenge, derive(this.#keys.command, 'cardCryptogram', 8)]);
  }

  authenticate(message) {
    if (!this.#verified(message).equals(this.#hostCryptogram)) throw new Refusal('authenticationFailed');
    this.authenticated = true;
  }

  /** Decrypts a session message for `handle`, and gives the data of the encrypted reply. */
  async exchange(message, handle) {
    const { encryption, reply } = this.#keys;
    const encrypted = this.#verified(message);
    const iv = encrypt(encryption, ZERO_BLOCK, toBlock(++this.#counter));
    const cipher = createDecipheriv('aes-128-cbc', encryption, iv).setAutoPadding(false);
    const padded = cipher.update(encrypted);
    const inner = await handle(padded.subarray(0, padded.lastIndexOf(0x80)));
    const body = Buffer.concat([this.#id, encrypt(encryption, iv, pad(inner))]);
    const framed = frame(message[0] | 0x80, Buffer.concat([body, Buffer.alloc(MAC_BYTES)]));
    return Buffer.concat([body, this.#mac(reply, framed).subarray(0, MAC_BYTES)]);
  }

  /** What lies between the session's ID and the MAC. */
  #verified(message) {
    const mac = this.#mac(this.#keys.command, message);
    if (!mac.subarray(0, MAC_BYTES).equals(message.subarray(-MAC_BYTES))) {
      throw new Refusal('authenticationFailed');
    }
    this.#chain = mac;
    return message.subarray(4, -MAC_BYTES);
  }

  #mac(key, message) {
    return cmac(key, Buffer.concat([this.#chain, message.subarray(0, -MAC_BYTES)]));
  }
}
