// A log that we sign for, and the rules for admitting one.

import { malformed, within } from '../errors.ts';
import { checkOrigin, originHash } from '../formats/checkpoint.ts';
import { checkFitsSubtreeMessage } from '../formats/cosignature.ts';
import { sameBytes } from '../formats/encoding.ts';
import { splitNote } from '../formats/note.ts';
import { quote } from '../formats/text.ts';
import { fingerprint, KeyType, parseLogKey, type Vkey } from '../formats/vkey.ts';
import { Verifier } from '../trust/verifier.ts';
import { keysFor } from './keys.ts';

/** A log to sign for. */
export interface LogEntry {
  /** The first line of its checkpoints. By default, the name of its first key. */
  readonly origin?: string | undefined;
  /** Vkeys, or a Sigsum log's key in hex. Any one of them may sign. */
  readonly keys?: readonly string[] | undefined;
  /** How many times a day its tree may grow. No limit by default. */
  readonly qpd?: number | undefined;
  /** Refuse this log, and keep its state. */
  readonly disabled?: boolean | undefined;
  /** This cosigner is the log. It has no `keys`, and its origin is by default the cosigner's name. */
  readonly own?: boolean | undefined;
}

export interface Log {
  readonly origin: string;
  readonly hash: string;
  readonly keys: readonly Verifier[];
  readonly qpd: number | undefined;
  readonly disabled: boolean;
  readonly own: boolean;
}

/** What the rules for admitting a log need to know about this cosigner. */
export interface Self {
  readonly name: string;
  /** A command that opens no key knows only their types. */
  readonly keys: readonly (Pick<Vkey, 'type'> & Partial<Vkey>)[];
}

/** An own log's note has no signature but ours. That still shows what it was after the log has left the config. */
export function isOwnNote(note: string | undefined, self: Self): boolean {
  return note !== undefined && splitNote(note).signatures.every(({ name }) => name === self.name);
}

/** Throws unless it is safe to sign for this entry. */
export function toLog(entry: LogEntry, self: Self): Log {
  const { qpd, disabled = false, own = false } = entry;
  const keys = (entry.keys ?? []).map((text, i) =>
    within(`keys[${i}]`, () => new Verifier(parseLogKey(text))),
  );
  if (own && keys.length > 0) throw malformed('an own log is signed by this cosigner\'s keys. Remove "keys"');
  const origin = entry.origin ?? (own ? self.name : keys[0]?.name);
  if (origin === undefined || (keys.length === 0 && !disabled && !own))
    throw malformed('give the log\'s vkey in "keys"');
  checkOrigin(origin);
  if (origin === self.name && !own)
    throw malformed(`${quote(origin)} is this cosigner's name, which no other log may use`);
  if (!disabled && keysFor({ own }, self.keys).length === 0) {
    throw malformed('a key of type "log" never signs for another\'s log. Add a key of type "cosignature"');
  }
  if (qpd !== undefined && !(qpd >= 1)) throw malformed('qpd must be at least 1');
  if (!disabled && [...keys, ...self.keys].some(({ type }) => type === KeyType.mlDsaCosignature)) {
    checkFitsSubtreeMessage(origin);
  }
  for (const key of keys) {
    if (key.name === self.name) throw malformed("a log's key cannot have this cosigner's name");
    // An Ed25519 signature does not cover its key's name, so ours would pass for the log's.
    if (self.keys.some(({ publicKey }) => publicKey && sameBytes(publicKey, key.publicKey)))
      throw malformed("a log's key cannot be this cosigner's key under another name");
    if (key.type === KeyType.mlDsaCosignature) checkFitsSubtreeMessage(key.name);
    if (key.type === KeyType.rfc6962 && key.name !== origin) {
      throw malformed(`an RFC 6962 key does not sign the origin, so its name must be ${quote(origin)}`);
    }
  }
  return { origin, hash: originHash(origin), keys, qpd, disabled, own };
}

/** An RFC 6962 signature does not cover the origin, so each such key may serve only one. */
export function claimCtKeys({ origin, keys }: Log, owners: Map<string, string>): void {
  for (const { publicKey } of keys.filter(({ type }) => type === KeyType.rfc6962)) {
    const owner = owners.get(fingerprint(publicKey)) ?? origin;
    if (owner !== origin)
      throw malformed(`its RFC 6962 key belongs to ${quote(owner)}, and can serve only one origin`);
    owners.set(fingerprint(publicKey), origin);
  }
}
