// A state's identity: whose it is, which keys it may sign with, and whether it is halted.

import { randomBytes } from 'node:crypto';
import { CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { fingerprint, keyLabel, type Vkey } from '../formats/vkey.ts';
import type { Header, Identity, LedgerName } from '../store/store.ts';

export function randomId(): string {
  return randomBytes(8).toString('hex');
}

export function newIdentity(name: string): Identity {
  return { name, id: randomId(), revision: 0, keys: {}, formerIds: [] };
}

export function checkName(identity: Identity, name: string): void {
  if (identity.name === name) return;
  throw misconfigured(
    `the state belongs to ${quote(identity.name)}, not to ${quote(name)}. ` +
      'Put the name back, or give the new name its own keys and state. ' +
      'If the keys have never signed, "cosigner init --unused-key" changes the name',
  );
}

export function checkRole({ role }: Pick<Identity, 'role'>, wanted: Identity['role']): void {
  if (role === wanted) return;
  throw misconfigured(
    role === 'mirror'
      ? 'these keys are a mirror\'s, and sign only through the command, with "mirror" in the config. A witness needs its own'
      : "these keys are a witness's, whose signatures must never read as a mirror's. Give the mirror its own keys and state",
  );
}

/** A state gets its role with its first keys. */
export function withRole(identity: Identity, role: Identity['role']): Identity {
  if (Object.keys(identity.keys).length === 0) return { ...identity, role };
  checkRole(identity, role);
  return identity;
}

export function haltedError(reason: string): CosignerError {
  const advice = 'Run "cosigner state recover --accept", unless you can put a later state and ledger back';
  return new CosignerError('held', `this state signs nothing: ${reason}. ${advice}`);
}

export function checkRunning({ halt, movedTo }: Identity): void {
  if (movedTo !== undefined) {
    throw new CosignerError(
      'held',
      'this state signs nothing: "cosigner state import" has moved it. Name its copy in "state"',
    );
  }
  if (halt !== undefined) throw haltedError(halt);
}

/** Whether the keys may have signed. After a recovery that cannot be known, so it is assumed. */
export function hasSigned({ identity, revisions }: Header): boolean {
  return revisions > 0 || identity.everHeld === true;
}

export function ledgerOf({ ledger }: Identity): LedgerName | undefined {
  return ledger === 'none' ? undefined : ledger;
}

/**
 * The identity of a state that takes the place of this one and of the `replaced` ones, which can then never return.
 * Their anchors still bind it, except for those that an earlier recovery has excused.
 */
export function successor(identity: Identity, replaced: readonly string[] = []): Identity {
  const added = [...new Set([identity.id, ...replaced])].filter((id) => !identity.formerIds.includes(id));
  return {
    ...identity,
    id: randomId(),
    formerIds: [...identity.formerIds, ...added],
    continues: [...(identity.continues ?? []), ...added],
  };
}

/** Records the keys that are new. One that is not `unused` may have signed elsewhere, and awaits an import. */
export function withKeys(identity: Identity, keys: readonly Vkey[], unused: readonly Vkey[]): Identity {
  const known = { ...identity.keys };
  for (const key of keys) {
    const print = fingerprint(key.publicKey);
    const entry = known[print] ?? { type: key.type, awaited: true, addedTo: identity.revision };
    known[print] = unused.includes(key) ? { type: entry.type, addedTo: entry.addedTo } : entry;
  }
  return { ...identity, keys: known };
}

export function newKeys<Key extends Vkey>(identity: Identity, keys: readonly Key[]): Key[] {
  return keys.filter(({ publicKey }) => !identity.keys[fingerprint(publicKey)]);
}

/** Throws unless this state may sign with these keys. */
export function checkKeys(identity: Identity, keys: readonly Vkey[]): void {
  for (const key of keys) {
    const entry = identity.keys[fingerprint(key.publicKey)];
    const label = quote(keyLabel(key));
    if (!entry) throw misconfigured(`the key ${label} is new to this state. Run "cosigner init" to add it`);
    if (entry.type !== key.type) {
      throw misconfigured(
        `the key ${label} has type 0x0${entry.type} in this state, and one key has one type`,
      );
    }
    if (entry.awaited) {
      throw new CosignerError(
        'held',
        `the key ${label} was not made by "cosigner init", and may have signed elsewhere. Bring that state over ` +
          'with "cosigner state import", or, if the key has never signed, run "cosigner init --unused-key"',
      );
    }
  }
}
