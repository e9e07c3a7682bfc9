// This file connects to a device that is on trial, which may have no key yet. The steps of a trial share one
// login. After a step that ends the child process, the next step starts another.

import { randomBytes } from 'node:crypto';
import { Failure, TRIAL_PREFIX } from './protocol.ts';
import type { Input, Operation, Output, Survey } from './protocol.ts';
import { connectionSettings, logIn, openKey, openToken, toStartError } from './signer.ts';
import type { ConnectionSettings, Pkcs11Options } from './signer.ts';
import { TokenProcess } from './token-process.ts';

/** This is longer than a signer's deadline, so that a slow device is measured and not cut off. */
const TIMEOUT_MS = 30_000;

/** Its methods fail with a `SignerError`. */
export class Trial {
  /** The labels of whatever this trial writes start with this. No other trial has it. */
  readonly label = TRIAL_PREFIX + randomBytes(6).toString('hex');
  readonly #settings: ConnectionSettings;
  readonly #prompt: Pkcs11Options['prompt'];
  #child: TokenProcess;
  #opened: Promise<Output<'open'>>;
  /** A login that has failed stays here, so that the PIN is not offered again. */
  #login: Promise<void> | undefined;

  static async start(options: Pick<Pkcs11Options, 'uri' | 'baseDir' | 'prompt'>): Promise<Trial> {
    const settings = await connectionSettings({ ...options, algorithm: 'ed25519', timeoutMs: TIMEOUT_MS });
    return new Trial(settings, options.prompt);
  }

  private constructor(settings: ConnectionSettings, prompt: Pkcs11Options['prompt']) {
    this.#settings = settings;
    this.#prompt = prompt;
    this.#child = new TokenProcess(settings.env, TIMEOUT_MS);
    this.#opened = openToken(this.#child, settings);
  }

  /** This is the first step, and needs no login. */
  survey(): Promise<Survey & { module: string; name: string }> {
    return converted(async () => {
      const { name } = await this.#opened;
      return { ...(await this.#child.call('survey', null)), module: this.#settings.open.module, name };
    });
  }

  /** Logs in, and says how. */
  logIn(): Promise<'pin' | 'pad' | 'none'> {
    return converted(async () => {
      await this.#loggedIn();
      const { login } = this.#settings;
      return !login ? 'none' : login.onPinPad ? 'pad' : 'pin';
    });
  }

  /** Picks the key for later calls, and returns its public key. */
  useKey(useKey: Input<'useKey'>): Promise<Uint8Array> {
    return converted(
      async () => (await openKey(await this.#loggedIn(), { ...this.#settings, useKey })).publicKey,
    );
  }

  call<Name extends Operation>(operation: Name, input: Input<Name>): Promise<Output<Name>> {
    return converted(async () => (await this.#loggedIn()).call(operation, input));
  }

  async close(): Promise<void> {
    this.#child.end(new Failure('unavailable', 'the trial is over'));
    await this.#child.exited();
  }

  async #loggedIn(): Promise<TokenProcess> {
    await this.#login;
    if (this.#child.hasEnded) {
      await this.#child.exited();
      this.#child = new TokenProcess(this.#settings.env, TIMEOUT_MS);
      this.#opened = openToken(this.#child, this.#settings);
      this.#login = undefined;
    }
    this.#login ??= this.#opened.then((token) => logIn(this.#child, this.#settings, token, this.#prompt));
    await this.#login;
    return this.#child;
  }
}

function converted<T>(step: () => Promise<T>): Promise<T> {
  return step().catch((error: unknown) => {
    throw toStartError(error);
  });
}
