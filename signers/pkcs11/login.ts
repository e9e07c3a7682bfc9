// When a PIN may be offered again. A login without an answer may have been a rejection, and those lock tokens.

import { Failure } from './protocol.ts';
import type { TokenProcess } from './token-process.ts';

/** One PIN's history, which outlasts each child. */
export class Login {
  readonly #pin: string;
  #accepted = false;
  #acceptedForKey = false;
  #unanswered = false;

  constructor(pin: string) {
    this.#pin = pin;
  }

  async toToken(child: TokenProcess): Promise<void> {
    const login = child.call('login', { pin: this.#pin, unanswered: this.#unanswered });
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
