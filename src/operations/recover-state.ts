// Makes the change behind `state recover --accept`: the state gets a new identity, under which every log is held.

import type { Vkey } from '../formats/vkey.ts';
import {
  checkName,
  newIdentity,
  newKeys,
  randomId,
  successor,
  withKeys,
  withRole,
} from '../state/identity.ts';
import { catchUp, seed } from '../state/repair.ts';
import type { Replica } from '../state/replica.ts';
import { untilSwapped } from '../state/retry.ts';
import type { State } from '../state/state.ts';
import { upgrade } from '../state/upgrade.ts';
import type { Identity } from '../store/store.ts';

interface Acceptance {
  readonly role: Identity['role'];
  readonly keys: readonly Vkey[];
  /** Those of `keys` that no longer await an import. */
  readonly freed: readonly Vkey[];
  /** The ids of the states that the anchor names. */
  readonly replaced: readonly string[];
}

/** Repairs the state from its old ledger, gives it a new identity that holds every log, and then its next ledger. */
export async function acceptState(
  state: State,
  old: Replica | undefined,
  acceptance: Acceptance,
): Promise<void> {
  const own = state.replicas.state;
  if (old) {
    await seed((await old.read()).header, own);
    await catchUp(old, own);
  }
  await untilSwapped(async () => {
    const { header, revisions } = await own.use((store) => store.audit());
    const before = header?.identity ?? newIdentity(state.name);
    checkName(before, state.name);
    if (header) await own.read();
    return own.commit(header, { identity: recovered(before, acceptance), revisions });
  });
  // The new identity names no ledger yet, which retires the old one unless it is also the next.
  if (old) await catchUp(own, old);
  await upgrade(state, undefined);
}

function recovered(before: Identity, { role, keys, freed, replaced }: Acceptance): Identity {
  return {
    // The hold covers whatever a key has signed, so a new key does not have to await an import.
    ...successor(withKeys(withRole(before, role), keys, [...newKeys(before, keys), ...freed]), replaced),
    revision: before.revision + 1,
    continues: undefined,
    halt: undefined,
    movedTo: undefined,
    hold: randomId(),
    everHeld: true,
    // The anchor or the ledger may be what was lost, so the state must not require either until it has been created
    // again.
    anchored: undefined,
    ledger: undefined,
  };
}
