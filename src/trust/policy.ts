// Whom a policy trusts: which keys vouch for an origin, and which witness a signature line belongs to.

import { CosignerError, misconfigured, within } from '../errors.ts';
import type { SignatureLine } from '../formats/note.ts';
import {
  type Group,
  type Member,
  parsePolicyFile,
  type PolicyFile,
  type Witness,
} from '../formats/policy.ts';
import { type Input, quote } from '../formats/text.ts';
import { encodeVkey, keyLabel, KeyType, makeVkey, parseLogKey, sameKeyName } from '../formats/vkey.ts';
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
   * A policy from keys alone. The first is the log's. Each further cosignature key under another name is a
   * witness that must have signed, and any other key is one more log key.
   */
  static ofKeys(keys: readonly string[]): Policy {
    const all = keys.map(logVerifier);
    const cosigning: KeyType[] = [KeyType.ed25519Cosignature, KeyType.mlDsaCosignature];
    const isWitness = ({ type, name }: Verifier): boolean =>
      cosigning.includes(type) && name !== all[0]?.name;
    const witnesses = [...new Map(all.filter(isWitness).map((key) => [encodeVkey(key), key])).values()].map(
      (vkey) => ({ name: keyLabel(vkey), publicKey: vkey.publicKey, vkey, url: undefined }),
    );
    const groups =
      witnesses.length > 0 ? [{ name: 'keys', threshold: witnesses.length, members: witnesses }] : [];
    return new Policy(
      { witnesses, groups, quorum: groups[0] },
      all.filter((key) => !isWitness(key)),
    );
  }

  /** The same policy, trusting these log keys too. Each is a vkey, or a Sigsum log's key in hex. */
  withLogs(keys: readonly string[]): Policy {
    return new Policy(this, [...this.logs, ...keys.map(logVerifier)]);
  }
}

function logVerifier(text: string): Verifier {
  return within('the key', () => new Verifier(parseLogKey(text)), 'config');
}

/** A key vouches for the origin equal to its name. Only if one log is trusted can `expected` name another. */
export function logKeysFor(
  { logs }: Policy,
  origin: string,
  expected: string | undefined,
): readonly Verifier[] {
  if (logs.length === 0) throw misconfigured("the policy lists no log: give the log's key as well");
  if (expected !== undefined && origin !== expected) {
    throw new CosignerError('unknown-log', `the origin is ${quote(origin)}, not ${quote(expected)}`);
  }
  const isOneLog = logs.every(({ name }) => name === logs[0]?.name);
  const keys = expected !== undefined && isOneLog ? logs : logs.filter(({ name }) => name === origin);
  if (keys.length > 0) return keys;
  const mend = isOneLog
    ? `. If that is the log of the key ${quote(logs[0]?.name ?? '')}, state the origin`
    : '';
  throw new CosignerError('unknown-log', `no trusted key is named like the origin ${quote(origin)}${mend}`);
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
