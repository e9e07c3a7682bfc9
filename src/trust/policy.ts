// This file defines whom a policy trusts: which keys may sign for an origin, and which witness a signature
// line belongs to.

import { CosignerError, misconfigured, within } from '../errors.ts';
import { sameBytes } from '../formats/encoding.ts';
import type { SignatureLine } from '../formats/note.ts';
import {
  type Group,
  type Member,
  parsePolicyFile,
  parseWitnessVkey,
  type PolicyFile,
  type Witness,
} from '../formats/policy.ts';
import { type Input, quote } from '../formats/text.ts';
import {
  encodeVkey,
  fingerprint,
  keyLabel,
  KeyType,
  makeVkey,
  parseLogKey,
  sameKeyName,
  sigsumOrigin,
} from '../formats/vkey.ts';
import { Verifier } from './verifier.ts';

/** Trusted logs and witnesses, and the quorum among the witnesses. It is opaque: `inspect` describes a policy. */
export class Policy {
  /** @internal */
  readonly logs: readonly Verifier[];
  /** @internal */
  readonly witnesses: readonly Witness[];
  /** @internal */
  readonly groups: readonly Group[];
  /** @internal */
  readonly quorum: Member | undefined;

  private constructor({ witnesses, groups, quorum }: Omit<PolicyFile, 'logs'>, logs: readonly Verifier[]) {
    this.logs = logs;
    this.witnesses = witnesses;
    this.groups = groups;
    this.quorum = quorum;
  }

  /** Reads a Sigsum policy or a c2sp.org/tlog-policy file, strictly. An error gives the line and the cause. */
  static parse(file: Input): Policy {
    const read = (): Policy => {
      const parsed = parsePolicyFile(file);
      return new Policy(
        parsed,
        parsed.logs.map(({ line, key }) => within(`line ${line}`, () => new Verifier(key))),
      );
    };
    return within('the policy', read, 'config');
  }

  /**
   * A policy from keys alone. The first is the log's, and so is any other of the same name. Each of the rest is
   * a witness that must have signed.
   */
  static ofKeys(keys: readonly string[]): Policy {
    const all = keys.map(logVerifier);
    const logs = all.filter(({ name }) => name === all[0]?.name);
    const byKey = new Map<string, Witness>();
    for (const key of all.filter((other) => !logs.includes(other))) {
      // A witness's key of the wrong type is refused. If it were taken as one more log key, its signature
      // would not be required.
      const name = keyLabel(key);
      const vkey = within(
        `the key ${quote(name)} is not named like the log's`,
        () => parseWitnessVkey(encodeVkey(key)),
        'config',
      );
      const earlier = byKey.get(fingerprint(vkey.publicKey))?.name ?? name;
      if (earlier !== name)
        throw misconfigured(`${quote(earlier)} and ${quote(name)} have the same public key`);
      byKey.set(fingerprint(vkey.publicKey), { name, publicKey: vkey.publicKey, vkey, url: undefined });
    }
    const witnesses = [...byKey.values()];
    const groups =
      witnesses.length > 0 ? [{ name: 'keys', threshold: witnesses.length, members: witnesses }] : [];
    return new Policy({ witnesses, groups, quorum: groups[0] }, logs);
  }

  /** The same policy, trusting these log keys too. Each is a vkey, or a Sigsum log's key in hex. */
  withLogs(keys: readonly string[]): Policy {
    const added = keys.map(logVerifier);
    const logs = [...this.logs, ...added];
    for (const key of added) {
      const twin = logs.find((other) => mayPassFor(key, other));
      if (twin) {
        throw misconfigured(
          `an RFC 6962 key signs no origin, so it cannot serve both ${quote(twin.name)} and ${quote(key.name)}`,
        );
      }
    }
    return new Policy(this, logs);
  }
}

function mayPassFor(a: Verifier, b: Verifier): boolean {
  return (
    [a.type, b.type].includes(KeyType.rfc6962) && a.name !== b.name && sameBytes(a.publicKey, b.publicKey)
  );
}

function logVerifier(text: string): Verifier {
  return within('the key', () => new Verifier(parseLogKey(text)), 'config');
}

/**
 * Returns the keys trusted for `origin`, which are those with that name. If the policy trusts only one log,
 * `expected` may name an origin that differs from its keys' name.
 */
export function logKeysFor(
  policy: Policy,
  origin: string,
  expected: string | undefined,
): readonly Verifier[] {
  // `logs` is not destructured in the parameter list, because the published declarations would repeat that,
  // and they omit this internal field.
  const { logs } = policy;
  if (logs.length === 0) throw misconfigured("the policy lists no log: give the log's key as well");
  if (expected !== undefined && origin !== expected) {
    throw new CosignerError('unknown-log', `the origin is ${quote(origin)}, not ${quote(expected)}`);
  }
  const isOneLog = logs.every(({ name }) => name === logs[0]?.name);
  const keys = expected !== undefined && isOneLog ? logs : logs.filter(({ name }) => name === origin);
  if (keys.length > 0) return keys;
  // The name of a Sigsum or an RFC 6962 key is always its origin.
  const advice =
    isOneLog && logs.some(({ name, type }) => type !== KeyType.rfc6962 && !name.startsWith(sigsumOrigin('')))
      ? `. If that is the log of the key ${quote(logs[0]?.name ?? '')}, state the origin`
      : '';
  throw new CosignerError('unknown-log', `no trusted key is named like the origin ${quote(origin)}${advice}`);
}

/** The witness's key as it signs under this name. */
export function witnessKey({ vkey, publicKey }: Witness, name: string): Verifier {
  return new Verifier(vkey ?? makeVkey(name, KeyType.ed25519Cosignature, publicKey));
}

/** The keys that these lines claim to be from, each with its witness. */
export function claimedKeys(
  witnesses: readonly Witness[],
  lines: readonly SignatureLine[],
): Map<Verifier, Witness> {
  const names = [...new Set(lines.map(({ name }) => name))];
  const claimed = new Map<Verifier, Witness>();
  for (const witness of witnesses) {
    for (const name of witness.vkey ? [witness.vkey.name] : names) {
      const key = witnessKey(witness, name);
      if (lines.some((line) => sameKeyName(key, line))) claimed.set(key, witness);
    }
  }
  return claimed;
}
