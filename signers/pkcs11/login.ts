// This file decides when a PIN may be offered to the token again. A login that got no answer may have been
// rejected, and repeated rejections lock a token.

import { Failure, ON_PIN_PAD } from './protocol.ts';
import type { TokenProcess } from './token-process.ts';

/** How long the operator has to type the PIN on a PIN pad. */
const PIN_PAD_MS = 120_000;

/** Remembers how the token has answered one PIN, across restarts of the child process. */
export class Login {
  readonly #pin: string;
  #accepted = false;
  #acceptedForKey = false;
  #unanswered = false;

  constructor(pin: string) {
    this.#pin = pin;
  }

  get onPinPad(): boolean {
    return this.#pin === ON_PIN_PAD;
  }

  async toToken(child: TokenProcess): Promise<void> {
    const login = child.call(
      'login',
      { pin: this.#pin, unanswered: this.#unanswered },
      this.onPinPad ? PIN_PAD_MS : 0,
    );
    const { checked } = await this.#answer(login, this.#accepted);
    this.#accepted ||= checked;
    this.#unanswered = false;
  }

  /** Waits for a child's first signature by a key that wants the PIN for each one. */
  async toKey(signing: Promise<Uint8Array>): Promise<Uint8Array> {
    const signature = await this.#answer(signing, this.#acceptedForKey);
    this.#acceptedForKey = true;
    // However this child ends, it may be in the middle of a login.
    this.#unanswered = true;
    return signature;
  }

  async #answer<Answer>(call: Promise<Answer>, acceptedBefore: boolean): Promise<Answer> {
    try {
      return await call;
    } catch (error) {
      if (!(error instanceof Failure) || error.kind !== 'unavailable') throw error;
      this.#unanswered = true;
      if (acceptedBefore) throw error;
      throw new Failure(
        'pin',
        `${error.message}. The token may have rejected the PIN, so it is not tried again: ` +
          'check the device, the PIN and "timeoutSeconds", and restart',
      );
    }
  }
}
