// The numbers and the framing of a YubiHSM 2's messages: a command byte, a two-byte length and the data.

export const COMMANDS = {
  0x01: 'echo',
  0x03: 'createSession',
  0x04: 'authenticateSession',
  0x05: 'sessionMessage',
  0x06: 'getDeviceInfo',
  0x40: 'closeSession',
  0x42: 'putOpaque',
  0x43: 'getOpaque',
  0x44: 'putAuthenticationKey',
  0x46: 'generateAsymmetricKey',
  0x48: 'listObjects',
  0x4d: 'getLogEntries',
  0x4e: 'getObjectInfo',
  0x54: 'getPublicKey',
  0x58: 'deleteObject',
  0x67: 'setLogIndex',
  0x6a: 'signEddsa',
};
const ERRORS = {
  invalidCommand: 0x01,
  invalidData: 0x02,
  invalidSession: 0x03,
  authenticationFailed: 0x04,
  sessionsFull: 0x05,
  storageFailed: 0x07,
  wrongLength: 0x08,
  insufficientPermissions: 0x09,
  logFull: 0x0a,
  objectNotFound: 0x0b,
  objectExists: 0x11,
};
export const TYPE = { opaque: 1, authenticationKey: 2, asymmetricKey: 3 };
export const ALGORITHM = { opaqueData: 30, authentication: 38, ecP256: 12, ecdsaSha256: 43, ed25519: 46 };

const CAPABILITY_BITS = {
  'get-opaque': 0n,
  'put-opaque': 1n,
  'put-authentication-key': 2n,
  'generate-asymmetric-key': 4n,
  'sign-eddsa': 8n,
  'get-log-entries': 24n,
  'delete-opaque': 39n,
  'delete-authentication-key': 40n,
  'delete-asymmetric-key': 41n,
};
export const CAPABILITIES = Object.keys(CAPABILITY_BITS);
export const ALL_DOMAINS = 0xffff;
export const mask = (names) => names.reduce((bits, name) => bits | (1n << CAPABILITY_BITS[name]), 0n);

/** An error that the device answers with, as opposed to a fault of the simulator. */
export class Refusal extends Error {}

export const uint = (value, bytes) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');
export const frame = (command, data) => Buffer.concat([uint(command, 1), uint(data.length, 2), data]);

/** Frames what `handle(name, data)` returns for a message, or the `Refusal` that it throws. */
export async function answer(message, handle) {
  try {
    if (message.length < 3 || message.readUInt16BE(1) !== message.length - 3)
      throw new Refusal('wrongLength');
    return frame(message[0] | 0x80, await handle(COMMANDS[message[0]], message.subarray(3)));
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return frame(0x7f, Buffer.of(ERRORS[error.message]));
  }
}
