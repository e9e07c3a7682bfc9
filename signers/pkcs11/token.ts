// This file opens a session on the one token that a URI selects, and logs in to it. It runs in the child
// process, because every call blocks.

import { CKF, CKU, isOutage, reason, ulong } from './cryptoki.ts';
import type { Cryptoki, Handle, Template } from './cryptoki.ts';
import { Failure, ON_PIN_PAD } from './protocol.ts';
import type { Survey, TokenDescription } from './protocol.ts';
import type { TokenAttribute, TokenSelector } from './uri.ts';

export const MAX_OBJECTS = 64;
const MAX_LISTED = 10;
const FAILED_TRY = CKF.USER_PIN_COUNT_LOW | CKF.USER_PIN_FINAL_TRY | CKF.USER_PIN_LOCKED;

interface Slot {
  handle: Handle;
  flags: number;
  attributes: Record<TokenAttribute, string>;
}

export class Token {
  readonly api: Cryptoki;
  readonly loginRequired: boolean;
  readonly hasPinPad: boolean;
  /**
   * Yubico's module has bugs that must not be triggered even once. It is detected by the token's model, which
   * also shows through a proxy.
   */
  readonly isYubiHsm: boolean;
  /** The name by which messages refer to the token. */
  readonly name: string;
  session: Handle;
  readonly #slot: Slot;
  #pin: string | undefined;
  #stateAtLogin: number | undefined;

  constructor(api: Cryptoki, selector: TokenSelector) {
    this.api = api;
    this.#slot = selectSlot(api, selector);
    this.name = `token ${quote(this.#slot.attributes.token)}`;
    this.loginRequired = (this.#slot.flags & CKF.LOGIN_REQUIRED) !== 0;
    this.hasPinPad = (this.#slot.flags & CKF.PROTECTED_AUTHENTICATION_PATH) !== 0;
    this.isYubiHsm = this.#slot.attributes.model === 'YubiHSM';
    this.session = this.#openSession();
  }

  /** Logs in, and returns whether the token checked the PIN. It does not if it was logged in already. */
  login(pin: string, unanswered: boolean): boolean {
    this.#pin = pin;
    const checked = this.#offerPin(CKU.USER, unanswered);
    this.#stateAtLogin = this.#state();
    return checked;
  }

  loginLost(): boolean {
    return this.#stateAtLogin !== undefined && this.#state() !== this.#stateAtLogin;
  }

  describe(): Pick<TokenDescription, 'library' | 'token' | 'pin'> {
    const { token, model, serial, ...rest } = this.#slot.attributes;
    // Our own login has reset the count, so the flags from before it count too.
    const flags = this.#slot.flags | this.api.C_GetTokenInfo(this.#slot.handle).flags;
    return {
      library: `${quote(rest['library-description'])} ${rest['library-version']}`,
      token: `${quote(token)}, model ${quote(model)}, serial ${quote(serial)}`,
      pin: this.#pin === undefined ? 'none' : flags & FAILED_TRY ? 'count-low' : 'ok',
    };
  }

  survey(): Survey {
    const { handle, flags, attributes: shown } = this.#slot;
    const { major, minor } = this.api.C_GetTokenInfo(handle).firmwareVersion;
    let mechanisms;
    try {
      mechanisms = this.api.C_GetMechanismList(handle);
    } catch (error) {
      if (isOutage(error)) throw error;
    }
    return {
      library: `${quote(shown['library-description'])} ${shown['library-version']} by ${quote(shown['library-manufacturer'])}`,
      token: `${quote(shown.model)} by ${quote(shown.manufacturer)}, firmware ${major}.${minor}`,
      writeProtected: (flags & CKF.WRITE_PROTECTED) !== 0,
      mechanisms,
    };
  }

  /** Logs in for one signature, for a key that needs the PIN again after each C_SignInit. */
  loginForOperation(): void {
    this.#offerPin(CKU.CONTEXT_SPECIFIC);
  }

  /** Drops a half-done operation. The login lasts because a session stays open throughout. */
  renewSession(): void {
    const old = this.session;
    this.session = this.#openSession();
    this.api.C_CloseSession(old);
  }

  /**
   * Closes the session explicitly, because Yubico's C_Finalize alone leaves one of the device's 16 sessions
   * taken for 30 s.
   */
  close(): void {
    try {
      this.api.C_CloseSession(this.session);
    } catch {
      // A token that has gone has no session to give back.
    }
  }

  find(template: Template, max = MAX_OBJECTS): Handle[] {
    const found: Handle[] = [];
    this.api.C_FindObjectsInit(this.session, template);
    while (found.length < max) {
      const more = this.api.C_FindObjects(this.session, max - found.length);
      if (more.length === 0) break;
      found.push(...more);
    }
    this.api.C_FindObjectsFinal(this.session);
    return found;
  }

  /**
   * Returns undefined if the attribute is absent or empty. Attributes are read one at a time, since an
   * unknown one fails the whole call.
   */
  attribute(object: Handle, type: number): Buffer | undefined {
    try {
      const value = this.api.C_GetAttributeValue(this.session, object, [{ type }])[0]?.value;
      return value?.length ? value : undefined;
    } catch (error) {
      if (/^CKR_(DEVICE|SESSION|TOKEN)_/.test(reason(error))) throw error;
      return undefined;
    }
  }

  #state(): number {
    return this.api.C_GetSessionInfo(this.session).state;
  }

  #openSession(): Handle {
    const access = this.#slot.flags & CKF.WRITE_PROTECTED ? 0 : CKF.RW_SESSION;
    return this.api.C_OpenSession(this.#slot.handle, CKF.SERIAL_SESSION | access);
  }

  #offerPin(user: number, unanswered = false): boolean {
    if (this.#pin === undefined) throw new Failure('config', `${this.name} wants a PIN: add a pin-source`);
    this.#checkTries(unanswered);
    try {
      this.api.C_Login(this.session, user, this.#pin);
      return true;
    } catch (error) {
      const code = reason(error);
      if (code === 'CKR_USER_ALREADY_LOGGED_IN') return false;
      if (this.#pin === ON_PIN_PAD && code === 'CKR_FUNCTION_CANCELED') {
        throw new Failure('untried', `no PIN was entered on the PIN pad of ${this.name} (${code})`);
      }
      if (isOutage(error)) {
        const kind = /^CKR_(SESSION_|TOKEN_NOT_)/.test(code) ? 'untried' : 'unavailable';
        throw new Failure(kind, `${this.name} failed at login: ${code}`);
      }
      // Any other error counts as a rejected PIN. Vendors have many codes for that, and retrying after one
      // could lock the token.
      const remedy =
        this.#pin === ON_PIN_PAD
          ? 'restart and type it again. If the PIN pad never asked for it, add a pin-source'
          : 'correct the PIN and restart';
      throw new Failure(
        'pin',
        `${this.name} rejected the PIN (${code}), so it is not tried again: ${remedy}`,
      );
    }
  }

  #checkTries(unanswered: boolean): void {
    let flags;
    try {
      flags = this.api.C_GetTokenInfo(this.#slot.handle).flags;
    } catch (error) {
      throw new Failure('untried', `${this.name} failed: ${reason(error)}`);
    }
    if (unanswered && flags & FAILED_TRY) {
      throw new Failure(
        'pin',
        `${this.name} left a login unanswered and now shows a failed try, so the PIN is not tried again: ` +
          'check the PIN and restart',
      );
    }
    if (flags & CKF.USER_PIN_LOCKED) {
      throw new Failure('config', `the PIN of ${this.name} is locked: unlock it with the vendor's tool`);
    }
    if (flags & CKF.USER_PIN_FINAL_TRY) {
      throw new Failure(
        'config',
        `${this.name} has one PIN try left, so none was made: log in once with the vendor's tool to reset the count`,
      );
    }
  }
}

function selectSlot(api: Cryptoki, selector: TokenSelector): Slot {
  const wanted = Object.entries(selector) as [TokenAttribute, string][];
  const slots = listSlots(api);
  const matches = slots.filter(({ attributes }) =>
    wanted.every(([name, value]) => attributes[name] === value),
  );
  if (matches.length === 1 && matches[0]) return matches[0];

  const sought = wanted.map(([name, value]) => `${name}=${quote(value)}`).join(' ') || 'the URI';
  const names = new Set<TokenAttribute>(['token', 'serial', ...wanted.map(([name]) => name)]);
  const describe = ({ attributes }: Slot): string =>
    [...names].map((name) => `${name}=${quote(attributes[name])}`).join(' ');
  if (matches.length > 1) {
    throw new Failure(
      'config',
      `several tokens match ${sought}: ${list(matches, describe)}; add token= or serial=`,
    );
  }
  if (slots.length > 0)
    throw new Failure('config', `no token matches ${sought}; found ${list(slots, describe)}`);
  throw new Failure(
    'unavailable',
    `no token matches ${sought}; the module shows none: check the device and the module's own configuration`,
  );
}

function listSlots(api: Cryptoki): Slot[] {
  const unpad = (text: string): string => text.replace(/[ \0]+$/, '');
  const library = api.C_GetInfo();
  return api.C_GetSlotList(true).flatMap((handle) => {
    let slot, token;
    try {
      slot = api.C_GetSlotInfo(handle);
      token = api.C_GetTokenInfo(handle);
    } catch (error) {
      // A foreign card in another reader must not hide our token.
      if (reason(error).startsWith('CKR_TOKEN_NOT_')) return [];
      throw error;
    }
    // SoftHSM always shows one blank token.
    if (!(token.flags & CKF.TOKEN_INITIALIZED) && unpad(token.label) === '') return [];
    const attributes = {
      token: unpad(token.label),
      manufacturer: unpad(token.manufacturerID),
      serial: unpad(token.serialNumber),
      model: unpad(token.model),
      'slot-id': ulong(handle).toString(),
      'slot-description': unpad(slot.slotDescription),
      'slot-manufacturer': unpad(slot.manufacturerID),
      'library-manufacturer': unpad(library.manufacturerID),
      'library-description': unpad(library.libraryDescription),
      'library-version': `${library.libraryVersion.major}.${library.libraryVersion.minor}`,
    };
    return [{ handle, flags: token.flags, attributes }];
  });
}

/** A token's text, made safe for a terminal. */
export function quote(text: string): string {
  return printable(JSON.stringify(text.slice(0, 256)));
}

export function printable(text: string): string {
  return text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, '\ufffd');
}

export function list<Item>(items: Item[], describe: (item: Item) => string): string {
  return items.slice(0, MAX_LISTED).map(describe).join(', ') + (items.length > MAX_LISTED ? ' and more' : '');
}
