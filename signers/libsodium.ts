// libsodium's Ed25519, which is over twice as fast as node:crypto's. It comes as a prebuilt addon with 18 more packages,
// all of which would run beside our keys. So it is not installed with us, and is loaded only if the config asks for it.

import { SignerError } from './signer.ts';

interface Sodium {
  crypto_sign_seed_keypair(publicKey: Uint8Array, secretKey: Uint8Array, seed: Uint8Array): void;
  crypto_sign_detached(signature: Uint8Array, message: Uint8Array, secretKey: Uint8Array): void;
  crypto_sign_verify_detached(signature: Uint8Array, message: Uint8Array, publicKey: Uint8Array): boolean;
}

const PACKAGE = 'sodium-native';

let sodium: Sodium | undefined;

/** Makes this process use libsodium for the Ed25519 keys that it prepares from now on. */
export async function useLibsodium(): Promise<void> {
  try {
    sodium ??= ((await import(PACKAGE)) as { default: Sodium }).default;
  } catch {
    throw new SignerError(
      'config',
      '"libsodium" needs the package sodium-native. Install it beside this one, as with "npm install -g sodium-native"',
    );
  }
}

/** Gives undefined unless libsodium is in use. The signature must have 64 bytes. */
export function sodiumVerifier(
  publicKey: Uint8Array,
): ((message: Uint8Array, signature: Uint8Array) => boolean) | undefined {
  const library = sodium;
  return (
    library && ((message, signature) => library.crypto_sign_verify_detached(signature, message, publicKey))
  );
}

/** Gives undefined unless libsodium is in use. Ed25519 is deterministic, so its signatures are node:crypto's. */
export function sodiumSigner(seed: Uint8Array): ((message: Uint8Array) => Uint8Array) | undefined {
  const library = sodium;
  if (!library) return undefined;
  const secretKey = Buffer.alloc(64);
  library.crypto_sign_seed_keypair(Buffer.alloc(32), secretKey, seed);
  return (message) => {
    const signature = Buffer.allocUnsafe(64);
    library.crypto_sign_detached(signature, message, secretKey);
    return signature;
  };
}
