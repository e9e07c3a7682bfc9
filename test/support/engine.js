// An engine in this process.

import { onTestFinished } from 'vitest';
import { memorySigner } from '../../signers/memory.ts';
import { Engine } from '../../src/engine/engine.ts';
import { Anchor } from '../../src/state/anchor.ts';
import { withKeys } from '../../src/state/identity.ts';
import { State } from '../../src/state/state.ts';
import { ownKeys } from '../../src/engine/keys.ts';
import { givenLedger } from '../../src/service/given-ledger.ts';
import { inMemory } from '../../src/store/memory.ts';

/** A clock that moves only when `now` is set or `advance` is called. */
export function fakeClock(now = 1_800_000_000_000) {
  const clock = () => clock.now;
  return Object.assign(clock, { now, advance: (ms) => (clock.now += ms) });
}

/** `logs` are config entries or memory logs, and `keys` are signers or `{ signer, type }`. */
export async function testEngine({
  name = 'witness.example/w1',
  keys = [memorySigner('ed25519', name)],
  store = inMemory(),
  clock = fakeClock(),
  logs = [],
  ledger,
  ...rest
} = {}) {
  const own = ownKeys(
    name,
    keys.map((key) => (key.signer ? key : { signer: key })),
  );
  const state = new State(store, name, { ledger: givenLedger(ledger, store), clock, onEvent: rest.onAlarm });
  const anchor = new Anchor(state, own);
  await state.create();
  await state.amend('keys', (identity) => withKeys(identity, own, own));
  const entries = logs.map((log) => (log.vkey ? { origin: log.origin, keys: [log.vkey] } : log));
  const engine = await Engine.open({ keys: own, state, anchor, logs: entries, clock, ...rest });
  onTestFinished(() => engine.close().catch(() => {}));
  return engine;
}

/** The code of a refusal, or `ok`. */
export const outcome = (promise) =>
  promise.then(
    () => 'ok',
    (error) => error.code ?? Promise.reject(error),
  );

export const leaves = (count, prefix = 'leaf') => Array.from({ length: count }, (_, i) => `${prefix} ${i}`);
