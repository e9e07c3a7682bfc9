// A state's identity: whose it is, which keys it may sign with, and whether it is halted.

import { CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { encodeVkey, fingerprint, keyLabel, type Vkey } from '../formats/vkey.ts';
import type { Header, Identity, Label, LedgerName } from '../store/store.ts';
import { randomId } from './journal.ts';
import { haltedError } from './halts.ts';

export function newIdentity(name: string): Identity {
  return { name, id: randomId(), formerIds: [], revision: 0, keys: {}, ledgerIds: [randomId()] };
}

export function checkName(identity: Pick<Identity, 'name'>, name: string): void {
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

export function checkRunning({ halt }: Identity): void {
  if (halt) throw haltedError(halt);
}

/** Whether the keys may have signed. After a recovery that cannot be known, so it is assumed. */
export function hasSigned({ identity, revisions }: Header): boolean {
  return revisions > 0 || identity.recoveredAt !== undefined;
}

export function ledgerOf({ ledger }: Pick<Identity, 'ledger'>): LedgerName | undefined {
  return ledger === 'none' ? undefined : ledger;
}

/** The identity after an entry that names a ledger, or none. Every earlier ledger is retired by it. */
export function withLedger(identity: Identity, ledger: Identity['ledger']): Identity {
  return { ...identity, ledger, ledgerIds: [...identity.ledgerIds, randomId()] };
}

/** Whether this id is the state's own, or one whose place it has taken. */
export function descendsFrom({ id, formerIds }: Identity, other: string): boolean {
  return other === id || formerIds.some((former) => former.id === other);
}

/** The identity under a new id, which takes the place of the old one and of `others`. None of those can return. */
export function successor(
  { identity, index }: Pick<Header, 'identity' | 'index'>,
  others: readonly string[] = [],
  id = randomId(),
): Identity {
  const added = [...new Set(others)].filter((other) => other !== id && !descendsFrom(identity, other));
  const formerIds = [
    ...identity.formerIds,
    { id: identity.id, through: index },
    ...added.map((other) => ({ id: other, through: 0 })),
  ];
  return { ...identity, id, formerIds };
}

/** Records the keys that are new. One that is not `unused` may have signed elsewhere, and awaits an import. */
export function withKeys(identity: Identity, keys: readonly Vkey[], unused: readonly Vkey[]): Identity {
  const known = { ...identity.keys };
  for (const key of keys) {
    const print = fingerprint(key.publicKey);
    const entry = known[print] ?? { type: key.type, awaited: true, addedTo: identity.revision };
    const vkey = entry.type === key.type ? encodeVkey(key) : entry.vkey;
    known[print] = { ...entry, awaited: unused.includes(key) ? undefined : entry.awaited, vkey };
  }
  return { ...identity, keys: known };
}

export function newKeys<Key extends Vkey>(identity: Identity, keys: readonly Key[]): Key[] {
  return keys.filter(({ publicKey }) => !identity.keys[fingerprint(publicKey)]);
}

/** What an entry says of the keys that it is about. */
export function aboutKeys(keys: readonly Vkey[]): { keys: string[] } {
  return { keys: keys.map(keyLabel) };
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

/** Whether a journal has the state's first entry, and its latest one that names a ledger. */
export function knowsLedgerOf(state: Identity, other: Identity): boolean {
  return other.ledgerIds.includes(state.ledgerIds.at(-1) ?? '');
}

export function isRelated(one: Identity, other: Identity): boolean {
  return descendsFrom(one, other.id) || descendsFrom(other, one.id);
}

/** Whether the state can confirm nothing without a ledger. */
export function needsLedger(identity: Identity): boolean {
  const ledger = ledgerOf(identity);
  return ledger !== undefined && !ledger.unfilled;
}

/** Neither end of a move signs, and its ledger may belong to the other end by now, so it is left as it is. */
export function isMoving({ halt }: Identity): boolean {
  return halt?.kind === 'moved' || halt?.kind === 'arriving';
}

/** The label of the ledger that this identity names. */
export function ledgerLabel({ ledgerIds }: Identity): Label {
  return { kind: 'ledger', id: ledgerIds.at(-1) ?? '' };
}
