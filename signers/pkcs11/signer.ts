// This signer's key stays on a PKCS#11 token. The vendor's module may hang or return a wrong signature, so
// each call has a deadline and each signature is verified. After either fault, the signer starts a new child
// process.

import { PUBLIC_KEY_BYTES, verifierFor } from '../algorithms.ts';
import type { Verify } from '../algorithms.ts';
import { PROBE, SignerError } from '../signer.ts';
import type { Algorithm, Signer } from '../signer.ts';
import { Login } from './login.ts';
import { findModule } from './module-path.ts';
import { checkedPin, environmentWithoutPin, readPin } from './pin.ts';
import { Failure, ON_PIN_PAD } from './protocol.ts';
import type { Input, Operation, Output, TokenDescription } from './protocol.ts';
import { printable } from './token.ts';
import { TokenProcess } from './token-process.ts';
import { parsePkcs11Uri } from './uri.ts';

const DEFAULT_TIMEOUT_MS = 5000;
/** A killed child may hold one of a YubiHSM's 16 sessions for 30 s, so restarts slow down. */
const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 30_000;

export interface Pkcs11Options {
  /** An RFC 7512 URI. */
  uri: string;
  algorithm: Algorithm;
  /** What the URI's paths are relative to. */
  baseDir: string;
  /** The raw public key that the token's key must have. Needed where the token shows none. */
  publicKey?: Uint8Array;
  /** A vendor's number to sign with in place of CKM_EDDSA or CKM_ML_DSA. */
  mechanism?: number;
  /** How long one call to the token may take; 5,000 by default. */
  timeoutMs?: number;
  /** Makes the key if it is absent and none is pinned. */
  generate?: boolean;
  /** Asks for the PIN when nothing else supplies it. An empty answer chooses the token's PIN pad. */
  prompt?: (question: string) => Promise<string>;
}

export interface Pkcs11Signer extends Signer {
  /** Whether opening made the key, which has then never signed elsewhere. */
  readonly generated: boolean;
  /**
   * Returns the values of the data objects with this label, which has 1 to 40 bytes. If the token cannot be
   * reached, it rejects and never returns [].
   */
  readData(label: string): Promise<Uint8Array[]>;
  /** Fails with the kind `config` if the token will not hold it. */
  addData(label: string, value: Uint8Array): Promise<void>;
  /** Destroys the data objects with this label and value, if there are any. */
  removeData(label: string, value: Uint8Array): Promise<void>;
  describe(): Promise<TokenDescription>;
}

export function isPkcs11Signer(signer: Signer): signer is Pkcs11Signer {
  return signer instanceof TokenSigner;
}

/** Everything that a new child process needs to open the key. */
export interface ConnectionSettings {
  env: NodeJS.ProcessEnv;
  timeoutMs: number;
  open: Input<'open'>;
  login: Login | undefined;
  useKey: Input<'useKey'>;
}

interface OpenKey {
  publicKey: Uint8Array;
  generated: boolean;
}

/** Finds the module and reads the PIN. */
export async function connectionSettings(options: Pkcs11Options): Promise<ConnectionSettings> {
  const { algorithm, baseDir, publicKey, mechanism, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  const { module, token, key, pinSource } = parsePkcs11Uri(options.uri);
  const open = { module: findModule(module, baseDir), token };
  const pin = await readPin(pinSource, baseDir);
  return {
    env: environmentWithoutPin(pinSource),
    timeoutMs,
    open,
    login: pin === undefined ? undefined : new Login(pin),
    useKey: { algorithm, key, mechanism, generate: options.generate === true && !publicKey },
  };
}

/** Opens the key and proves with one signature that it works. Fails with a `SignerError`. */
export async function openPkcs11Signer(options: Pkcs11Options): Promise<Pkcs11Signer> {
  const settings = await connectionSettings(options);
  const child = new TokenProcess(settings.env, settings.timeoutMs);
  try {
    await logIn(child, settings, await openToken(child, settings), options.prompt);
    const found = await openKey(child, settings, options.publicKey);
    return new TokenSigner(child, { ...settings, useKey: { ...settings.useKey, generate: false } }, found);
  } catch (error) {
    child.end(new Failure('unavailable', 'the key was not opened'));
    await child.exited();
    throw toStartError(error);
  }
}

/** Converts a failure that comes before the key has worked. */
export function toStartError(error: unknown): unknown {
  if (!(error instanceof Failure)) return error;
  return new SignerError(
    ['config', 'pin', 'refused'].includes(error.kind) ? 'config' : 'unavailable',
    error.message,
  );
}

export async function openToken(child: TokenProcess, settings: ConnectionSettings): Promise<Output<'open'>> {
  await child.call('start', null);
  return child.call('open', settings.open);
}

/** A PIN from the prompt is saved in `settings`, so that the next child can use it. */
export async function logIn(
  child: TokenProcess,
  settings: ConnectionSettings,
  token: Output<'open'>,
  prompt?: Pkcs11Options['prompt'],
): Promise<void> {
  if (token.loginRequired) settings.login ??= new Login(await askPin(token, prompt));
  await settings.login?.toToken(child);
}

async function askPin({ name, hasPinPad }: Output<'open'>, prompt: Pkcs11Options['prompt']): Promise<string> {
  if (hasPinPad) {
    const answer = await prompt?.(`PIN for ${name}, or just Enter to type it on the PIN pad: `);
    return answer ? checkedPin(answer, 'the answer') : ON_PIN_PAD;
  }
  if (prompt) return checkedPin(await prompt(`PIN for ${name}: `), 'the answer');
  throw new Failure(
    'config',
    `${name} needs a PIN: set COSIGNER_PIN_FILE or COSIGNER_PIN, or add pin-source=file:PATH to the URI`,
  );
}

/** Opens the key in a child that has logged in. */
export async function openKey(
  child: TokenProcess,
  settings: ConnectionSettings,
  pinned?: Uint8Array,
): Promise<OpenKey> {
  const { publicKeys, generated, wantsPin } = await child.call('useKey', settings.useKey);
  if (wantsPin && settings.login?.onPinPad) {
    throw new Failure(
      'config',
      'the key wants the PIN for every signature, which a PIN pad cannot give: add a pin-source, or use another key',
    );
  }
  const signing = child.call('sign', PROBE);
  const signature = await (wantsPin && settings.login ? settings.login.toKey(signing) : signing);
  return { publicKey: provenKey(settings.useKey.algorithm, signature, publicKeys, pinned), generated };
}

/** A label or an ID does not prove that a public object belongs to the private key. A signature does. */
function provenKey(
  algorithm: Algorithm,
  signature: Uint8Array,
  shown: Uint8Array[],
  pinned: Uint8Array | undefined,
): Uint8Array {
  const verifies = (key: Uint8Array): boolean => verifierFor(algorithm, key)(PROBE, signature);
  const hex = (key: Uint8Array): string =>
    Buffer.from(key).toString('hex', 0, 32) + (key.length > 32 ? '…' : '');
  if (pinned?.length === PUBLIC_KEY_BYTES[algorithm] && verifies(pinned)) return Uint8Array.from(pinned);
  const proven = shown.find(verifies);
  if (proven && !pinned) return Uint8Array.from(proven);

  if (proven && pinned) {
    throw new Failure(
      'config',
      `the token's key is ${hex(proven)}, not the pinned ${hex(pinned)}: check the URI and "publicKey"`,
    );
  }
  if (!pinned && shown.length === 0) {
    throw new Failure('config', 'the token shows no public key for this key: give it in hex as "publicKey"');
  }
  throw new Failure(
    'config',
    `the token's signature does not verify under ${pinned ? 'the pinned key' : 'the public key that it shows'}: ` +
      'check "publicKey" and "mechanism"',
  );
}

class TokenSigner implements Pkcs11Signer {
  readonly algorithm: Algorithm;
  readonly publicKey: Uint8Array;
  readonly generated: boolean;
  readonly #settings: ConnectionSettings;
  readonly #verify: Verify;
  #child: TokenProcess;
  /** While no child is ready, this is the error that `sign` fails with. */
  #outage: SignerError | undefined;
  #retry: NodeJS.Timeout | undefined;
  #retryMs = FIRST_RETRY_MS;
  #closed = false;

  constructor(child: TokenProcess, settings: ConnectionSettings, { publicKey, generated }: OpenKey) {
    this.algorithm = settings.useKey.algorithm;
    this.publicKey = publicKey;
    this.generated = generated;
    this.#settings = settings;
    this.#verify = verifierFor(this.algorithm, publicKey);
    this.#child = child;
    void child.ended.then((failure) => this.#lost(failure));
  }

  async sign(message: Uint8Array): Promise<Uint8Array> {
    const child = this.#child;
    const signature = await this.#call('sign', message);
    // While other requests are waiting, the check runs in the thread pool to keep the event loop free.
    const verify = (child.busy && this.#verify.offThread) || this.#verify;
    if (!(await verify(message, signature))) {
      // A faulty signature can reveal the private key, so it is never returned or logged.
      const failure = new Failure('unavailable', 'the token made a signature that does not verify');
      child.end(failure);
      throw toRuntimeError(failure);
    }
    this.#retryMs = FIRST_RETRY_MS;
    return Uint8Array.from(signature);
  }

  async readData(label: string): Promise<Uint8Array[]> {
    return (await this.#call('readData', label)).map((value) => Uint8Array.from(value));
  }

  async addData(label: string, value: Uint8Array): Promise<void> {
    await this.#call('addData', { label, value });
  }

  async removeData(label: string, value: Uint8Array): Promise<void> {
    await this.#call('removeData', { label, value });
  }

  async describe(): Promise<TokenDescription> {
    return { module: printable(this.#settings.open.module), ...(await this.#call('describe', null)) };
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#retry);
    const failure = new Failure('unavailable', 'the signer is closed');
    this.#outage = toRuntimeError(failure);
    this.#child.end(failure);
    await this.#child.exited();
  }

  async #call<Name extends Operation>(operation: Name, input: Input<Name>): Promise<Output<Name>> {
    if (this.#outage) throw this.#outage;
    try {
      return await this.#child.call(operation, input);
    } catch (error) {
      throw toRuntimeError(error as Failure);
    }
  }

  #lost(failure: Failure): void {
    if (this.#closed) return;
    this.#outage = toRuntimeError(failure);
    if (failure.kind === 'pin') return;
    this.#retry = setTimeout(() => void this.#reconnect(), this.#retryMs).unref();
    this.#retryMs = Math.min(2 * this.#retryMs, LAST_RETRY_MS);
  }

  async #reconnect(): Promise<void> {
    try {
      const child = new TokenProcess(this.#settings.env, this.#settings.timeoutMs);
      this.#child = child;
      child.keepsParentAlive = false;
      await logIn(child, this.#settings, await openToken(child, this.#settings));
      await openKey(child, this.#settings, this.publicKey);
      child.keepsParentAlive = true;
      if (!this.#closed) this.#outage = undefined;
      void child.ended.then((failure) => this.#lost(failure));
    } catch (error) {
      const failure = error instanceof Failure ? error : new Failure('unavailable', String(error));
      this.#child.end(failure);
      this.#lost(failure);
    }
  }
}

/**
 * Converts a failure that comes after the key has worked. Every failure that is retried counts as an outage,
 * even a key that has vanished.
 */
function toRuntimeError({ kind, message }: Failure): SignerError {
  return new SignerError(kind === 'pin' || kind === 'refused' ? 'config' : 'unavailable', message);
}
