// This file loads pkcs11js and declares the part of it that the child uses. The types are here so that the
// project compiles without that optional addon, and the constants because the addon has none newer than
// PKCS#11 2.40.

import { createRequire } from 'node:module';
import { Failure } from './protocol.ts';

export const CKA = {
  CLASS: 0x0,
  TOKEN: 0x1,
  PRIVATE: 0x2,
  LABEL: 0x3,
  VALUE: 0x11,
  KEY_TYPE: 0x100,
  ID: 0x102,
  SENSITIVE: 0x103,
  SIGN: 0x108,
  VERIFY: 0x10a,
  PUBLIC_KEY_INFO: 0x129,
  EXTRACTABLE: 0x162,
  NEVER_EXTRACTABLE: 0x164,
  EC_PARAMS: 0x180,
  EC_POINT: 0x181,
  ALWAYS_AUTHENTICATE: 0x202,
  PARAMETER_SET: 0x61d,
};
export const CKF = {
  OS_LOCKING_OK: 0x2,
  RW_SESSION: 0x2,
  SERIAL_SESSION: 0x4,
  WRITE_PROTECTED: 0x2,
  LOGIN_REQUIRED: 0x4,
  PROTECTED_AUTHENTICATION_PATH: 0x100,
  TOKEN_INITIALIZED: 0x400,
  USER_PIN_COUNT_LOW: 0x10000,
  USER_PIN_FINAL_TRY: 0x20000,
  USER_PIN_LOCKED: 0x40000,
};
export const CKK = { EC: 0x3, EC_EDWARDS: 0x40, ML_DSA: 0x4a };
export const CKM = {
  ML_DSA_KEY_PAIR_GEN: 0x1c,
  ML_DSA: 0x1d,
  EC_EDWARDS_KEY_PAIR_GEN: 0x1055,
  EDDSA: 0x1057,
};
export const CKO = { DATA: 0, PUBLIC_KEY: 2, PRIVATE_KEY: 3 };
export const CKP_ML_DSA_44 = 1;
export const CKU = { USER: 1, CONTEXT_SPECIFIC: 2 };

export type Handle = Buffer;
export type Template = { type: number; value: number | boolean | string | Buffer }[];

export interface Cryptoki {
  load(path: string): void;
  C_Initialize(options: { flags: number }): void;
  C_Finalize(): void;
  C_GetInfo(): {
    manufacturerID: string;
    libraryDescription: string;
    libraryVersion: { major: number; minor: number };
  };
  C_GetSlotList(tokenPresent: boolean): Handle[];
  C_GetSlotInfo(slot: Handle): { slotDescription: string; manufacturerID: string };
  C_GetTokenInfo(slot: Handle): {
    label: string;
    manufacturerID: string;
    model: string;
    serialNumber: string;
    firmwareVersion: { major: number; minor: number };
    flags: number;
  };
  C_GetMechanismList(slot: Handle): number[];
  C_OpenSession(slot: Handle, flags: number): Handle;
  C_CloseSession(session: Handle): void;
  C_GetSessionInfo(session: Handle): { slotID: Handle; state: number };
  C_Login(session: Handle, user: number, pin: string): void;
  C_FindObjectsInit(session: Handle, template: Template): void;
  C_FindObjects(session: Handle, max: number): Handle[];
  C_FindObjectsFinal(session: Handle): void;
  C_GetAttributeValue(session: Handle, object: Handle, template: { type: number }[]): { value?: Buffer }[];
  C_CreateObject(session: Handle, template: Template): Handle;
  C_DestroyObject(session: Handle, object: Handle): void;
  C_GenerateKeyPair(
    session: Handle,
    mechanism: { mechanism: number },
    publicKey: Template,
    privateKey: Template,
  ): { privateKey: Handle };
  C_SignInit(session: Handle, mechanism: { mechanism: number }, key: Handle): void;
  C_Sign(session: Handle, message: Buffer, output: Buffer): Buffer;
}

/** These calls can be repeated as they are. A login is never among them, since it may use up a try of the PIN. */
const REPEATABLE = ['C_FindObjectsInit', 'C_GetAttributeValue', 'C_CreateObject', 'C_DestroyObject'] as const;
/** Their sum is well within the deadline of a call. */
const PAUSES_MS = [20, 40, 80, 160, 320];

export function loadModule(path: string): Cryptoki {
  let api: Cryptoki;
  try {
    api = new (createRequire(import.meta.url)('pkcs11js') as { PKCS11: new () => Cryptoki }).PKCS11();
  } catch {
    throw new Failure(
      'config',
      'a key on a token needs the pkcs11js addon: install a C++ compiler, make and Python (on Debian: apt-get install g++ make python3), then install this package again with --allow-scripts=pkcs11js. Without internet access, also set npm_config_nodedir=/usr, or wherever Node is installed',
    );
  }
  try {
    api.load(path);
  } catch (error) {
    throw new Failure('config', `cannot load ${path} as a PKCS#11 module: ${reason(error)}`);
  }
  for (const name of REPEATABLE) {
    const call = api[name].bind(api) as (...input: unknown[]) => unknown;
    Object.assign(api, { [name]: (...input: unknown[]) => patiently(() => call(...input)) });
  }
  return api;
}

/**
 * Repeats an action for a moment while it ends in CKR_DEVICE_MEMORY. Kryoptic gives that code while another
 * process writes, and a YubiHSM until its audit log is read.
 */
export function patiently<T>(action: () => T): T {
  for (const ms of PAUSES_MS) {
    try {
      return action();
    } catch (error) {
      if (reason(error) !== 'CKR_DEVICE_MEMORY') throw error;
    }
    // The pause is random, so that two processes that have collided do not collide again.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms * (0.5 + Math.random() / 2));
  }
  return action();
}

/**
 * Returns the name of the CKR code, in whichever shape pkcs11js threw it. For any other error it returns the
 * text.
 */
export function reason(error: unknown): string {
  const { message, code } = error as { message: string; code?: number };
  const [, name, number = code] = /^(CKR_\w+)(?::(\d+))?/.exec(message) ?? [];
  if (name === 'CKR_VENDOR_DEFINED') return `error 0x${Number(number).toString(16)}`;
  return name ?? message.split('\n', 1).join();
}

/** Whether the device or the way to it failed, as opposed to the token refusing what was asked. */
export function isOutage(error: unknown): boolean {
  return /^CKR_(DEVICE_|SESSION_(?!READ_ONLY)|TOKEN_NOT_|HOST_MEMORY|GENERAL_ERROR|FUNCTION_FAILED)/.test(
    reason(error),
  );
}

/** A CK_ULONG, which pkcs11js hands over as the machine's bytes. */
export function ulong(bytes: Buffer): bigint {
  const { buffer } = Uint8Array.from(bytes);
  return BigInt((bytes.length === 8 ? new BigUint64Array(buffer) : new Uint32Array(buffer))[0] ?? 0);
}
