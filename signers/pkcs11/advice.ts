// This file works out what an operator can do about a token's refusal. It runs in the child process.

import { CKM, reason } from './cryptoki.ts';
import type { Cryptoki } from './cryptoki.ts';
import type { KeyKind } from './key-kinds.ts';
import type { Token } from './token.ts';

/** The signature schemes that messages name, each with the mechanisms that show that a token has it. */
const SCHEMES = {
  RSA: [0x1, 0xd, 0x40, 0x43],
  DSA: [0x11],
  ECDSA: [0x1041, 0x1044],
  EdDSA: [CKM.EDDSA],
  'ML-DSA': [CKM.ML_DSA],
};

/** What a YubiHSM's authentication key needs for each action. */
const CAPABILITIES = {
  generate: 'the capability generate-asymmetric-key, and the delegated capability sign-eddsa',
  sign: 'the capability sign-eddsa, as does the signing key',
  read: 'the capability get-opaque',
  store: 'the capability put-opaque',
  destroy: 'the capability delete-opaque',
};
export type Action = keyof typeof CAPABILITIES;

/** Names the capability, if the error is a YubiHSM's refusal for want of one. */
export function missingCapability(token: Token, action: Action, error: unknown): string | undefined {
  if (!token.isYubiHsm || reason(error) !== 'CKR_FUNCTION_REJECTED') return undefined;
  return `the authentication key needs ${CAPABILITIES[action]}`;
}

/** Adds the causes of a lasting CKR_DEVICE_MEMORY on a YubiHSM, where any call can end in it. */
export function withMemoryAdvice(token: Token | undefined, message: string): string {
  if (!token?.isYubiHsm || !message.includes('CKR_DEVICE_MEMORY')) return message;
  return (
    `${message}. On a YubiHSM, that code means full storage, or a full audit log under force-audit: ` +
    "empty the log with yubihsm-shell's get-logs and set-log-index"
  );
}

/**
 * Says so if the token does not list the mechanism for this kind of key. It is asked only after a failure,
 * because a mechanism can work without being listed.
 */
export function missingAlgorithm({ api, session }: Token, kind: KeyKind): string | undefined {
  let mechanisms, library;
  try {
    mechanisms = api.C_GetMechanismList(api.C_GetSessionInfo(session).slotID);
    library = api.C_GetInfo();
  } catch {
    // The failure that is being explained matters more than this one.
    return undefined;
  }
  return mechanisms.includes(kind.signMechanism) ? undefined : describeLack(kind, mechanisms, library);
}

export function describeLack(
  kind: KeyKind,
  mechanisms: readonly number[],
  { libraryDescription, libraryVersion: { major, minor } }: ReturnType<Cryptoki['C_GetInfo']>,
): string {
  // Yubico's module reports 2.6.0 as 2.60.
  const isOldYubico = libraryDescription.startsWith('YubiHSM') && major * 100 + minor < 260;
  if (isOldYubico && kind.signMechanism === CKM.EDDSA)
    return "Yubico's module has Ed25519 only from version 2.6.0 on, so upgrade it";
  const schemes = Object.entries(SCHEMES)
    .filter(([, signs]) => signs.some((mechanism) => mechanisms.includes(mechanism)))
    .map(([name]) => name);
  return (
    `the token offers no ${kind.name} through this module. It signs with ${schemes.join(', ') || 'no scheme that we know'}. ` +
    `Use another token or module, or a key file. Or make the key with the vendor's tool and set "mechanism", ` +
    `if the vendor has its own number for ${kind.name}`
  );
}
