// Defines the library's `Cosigner`, through which another program embeds the engine.

import { resolve } from 'node:path';
import { guardedSigner } from '../../signers/guarded.ts';
import type { Signer } from '../../signers/signer.ts';
import type { Check } from '../engine/program-check.ts';
import type { Clock } from '../engine/clock.ts';
import type { Cosigned } from '../engine/cosigned.ts';
import { Engine } from '../engine/engine.ts';
import type { Alarm } from '../engine/dependencies.ts';
import { Anchor } from '../state/anchor.ts';
import { aboutKeys, newKeys, withKeys, withRole } from '../state/identity.ts';
import { NO_ANCHOR } from '../state/options.ts';
import { State } from '../state/state.ts';
import { ownKeys } from '../engine/keys.ts';
import type { LogEntry } from '../engine/log.ts';
import { fromSigner, misconfigured } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import { SUBTREE_REPLIES, type SubtreeReply } from '../formats/subtree-reply.ts';
import { encodeVkey } from '../formats/vkey.ts';
import { type Handler, type HandlerOptions, routeHandler } from '../server/handler.ts';
import { publicRoutes } from '../server/routes.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { isAdapted, journalStoreOf } from '../compat/facade.ts';
import type { Store } from '../compat/store.ts';
import { loadConfig } from '../config/load.ts';
import { EVERY_SECONDS } from './anchor.ts';
import { givenLedger, restoreIfEmpty } from './given-ledger.ts';
import { openEngine, upgrade } from './open.ts';
import { parseVkey } from '../formats/vkey.ts';
import { Verifier } from '../trust/verifier.ts';

/** A cosigner. Its methods reject with a `CosignerError`. */
export interface Cosigner {
  readonly name: string;
  /** The public keys, in the order of the signature lines. */
  readonly vkeys: readonly string[];
  /** Cosigns another log's checkpoint. Takes an add-checkpoint body. */
  cosign(request: string | Uint8Array): Promise<Cosigned>;
  /** Signs an own log's checkpoint. Takes an add-checkpoint body that ends after the checkpoint's text. */
  signCheckpoint(request: string | Uint8Array): Promise<Cosigned>;
  /** Signs a subtree of any log, own or not. Takes a sign-subtree body, and gives the signature lines. */
  signSubtree(request: string | Uint8Array): Promise<string>;
  /** The latest checkpoint that was signed for this origin, with its signatures. */
  latest(origin: string): Promise<string | undefined>;
  /** The public routes, for a `node:http` server. They never reach an own log. */
  handler(options?: HandlerOptions): Handler;
  /** Closes the signers, the store and the ledger. */
  close(): Promise<void>;
}

export interface CosignerOptions {
  /** The name in the signature lines. A store keeps the first name that it is opened with. */
  readonly name: string;
  /**
   * All of them sign, or none does. `type: 'log'` makes an Ed25519 key a plain log key (0x01), which signs only
   * own logs. Never pass a key that has signed under another store.
   */
  readonly keys: readonly (Signer | { readonly signer: Signer; readonly type: 'cosignature' | 'log' })[];
  /** The vkeys of keys that you no longer use. Their cosignatures still show what the state must remember. */
  readonly retiredKeys?: readonly string[];
  readonly store: Store;
  /**
   * A second store, on another volume or server. When one of the two goes back, the other repairs it. Once a state has
   * had a ledger, it needs that one.
   */
  readonly ledger?: Store;
  /**
   * The path of a file, on a third volume, that notices when the store and the ledger have both gone back. Its folder
   * must exist.
   */
  readonly anchor?: string;
  readonly logs: readonly LogEntry[];
  /** The clock is `Date.now` by default. */
  readonly clock?: Clock;
  readonly check?: Check;
  /** Hears of repairs, halts, holds and forks. What it throws is ignored. */
  readonly onAlarm?: (alarm: Alarm) => void;
}

/** Opens the cosigner of a config file that `cosigner init` has prepared. The path defaults as the command's does. */
export async function openCosigner(
  path?: string,
  options: Pick<CosignerOptions, 'check' | 'clock' | 'onAlarm'> = {},
): Promise<Cosigner> {
  const config = loadConfig(path);
  const { check, clock } = options;
  return facade(
    await openEngine(config, { check, clock, onAlarm: shielded(options.onAlarm) }),
    config.subtreeReply,
  );
}

/** Makes a cosigner from your own signers and stores. If this rejects, you must still close them. */
export async function createCosigner(options: CosignerOptions): Promise<Cosigner> {
  const { name, logs, check, clock = Date.now } = options;
  const onAlarm = shielded(options.onAlarm);
  let anchor: Anchor | undefined;
  try {
    const entries = options.keys.map((key) => ('sign' in key ? { signer: key } : key));
    const keys = ownKeys(
      name,
      entries.map((entry) => ({ ...entry, signer: guardedSigner(entry.signer) })),
    );
    const retiredKeys = options.retiredKeys?.map((vkey) => new Verifier(parseVkey(vkey)));
    if (options.ledger && !options.ledger.repair)
      throw misconfigured('ledger: this store has no "repair" and "runs" methods');
    const store = journalStoreOf(options.store);
    const ledger = options.ledger && journalStoreOf(options.ledger);
    const state = new State(store, name, {
      ledger: givenLedger(ledger, store),
      upgrade,
      clock,
      onEvent: onAlarm,
    });
    const onTrouble = (error: unknown): void =>
      onAlarm({ kind: 'trouble', doing: 'writing the anchor', error });
    const places = options.anchor === undefined ? [] : [anchorFile(resolve(options.anchor))];
    // A program's own store rewrites all entries since the anchor's record with each commit, so they must stay few.
    const everySeconds = isAdapted(options.store) ? 1 : EVERY_SECONDS.file;
    anchor = new Anchor(state, keys, places.length > 0 ? { places, everySeconds, onTrouble } : NO_ANCHOR);
    await restoreIfEmpty(state, keys, places);
    // The caller vouches that a new key has never signed, but cannot clear a key that already awaits an import.
    await state.amend(
      'keys',
      (now) => withKeys(withRole(now, undefined), keys, newKeys(now, keys)),
      aboutKeys(keys),
    );
    return facade(await Engine.open({ keys, retiredKeys, state, anchor, logs, clock, check, onAlarm }));
  } catch (error) {
    await anchor?.close();
    throw fromSigner(error);
  }
}

/** A listener that fails must not stop a halt or a repair half-way. */
function shielded(listener: ((alarm: Alarm) => unknown) | undefined): (alarm: Alarm) => void {
  return (alarm) => void new Promise((done) => done(listener?.(alarm))).catch(() => undefined);
}

function cosignedOf({ origin, size, timestamp, signatures, note }: Cosigned): Cosigned {
  return { origin, size, timestamp, signatures, note };
}

function facade(engine: Engine, configuredReply: SubtreeReply = 'lines'): Cosigner {
  return {
    name: engine.name,
    vkeys: engine.keys.map(encodeVkey),
    cosign: (request) => engine.addCheckpoint(request).then(cosignedOf),
    signCheckpoint: (request) => engine.signCheckpoint(request).then(cosignedOf),
    signSubtree: async (request) => (await engine.signSubtree(request, 'local')).signatures,
    latest: (origin) => engine.latest(originHash(origin), 'local'),
    handler(options = {}) {
      const { subtreeReply = configuredReply } = options;
      if (!SUBTREE_REPLIES.includes(subtreeReply))
        throw misconfigured('subtreeReply must be "bare" or "lines"');
      return routeHandler(publicRoutes(engine, subtreeReply), options);
    },
    close: () => engine.close(),
  };
}
