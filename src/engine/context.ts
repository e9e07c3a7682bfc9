// What the two signing functions work with, and the read that both begin with.

import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import { encodeNote, type SignatureLine } from '../formats/note.ts';
import { keyIdHex, sameKeyName } from '../formats/vkey.ts';
import { sameTree } from '../merkle/tree.ts';
import { type Found, isNews } from '../state/forgotten.ts';
import { isHeld, type LogName } from '../state/head.ts';
import { checkRunning, ledgerOf } from '../state/identity.ts';
import type { Step } from '../state/journal.ts';
import { heldError, missingLedger } from '../state/refusals.ts';
import type { State, View } from '../state/state.ts';
import { provingLines, type VerifiedLine } from '../trust/open.ts';
import type { Verifier } from '../trust/verifier.ts';
import type { Clock } from './clock.ts';
import { keysFor, type OwnKey } from './keys.ts';
import type { Log } from './log.ts';

/** A caller may wrap any of these functions to delay, refuse or time it. It never changes what one returns. */
export interface Context {
  readonly keys: readonly OwnKey[];
  /** Our earlier keys, whose cosignatures bind us as much as the present ones'. */
  readonly retiredKeys: readonly Verifier[];
  readonly clock: Clock;
  readonly state: Pick<State, 'read' | 'remember'>;
  /** Throws if the operator has disabled the log. */
  readonly checkEnabled: (log: LogName, view: View) => void;
  /** Calls `sign` for each of the keys, and fails unless all of them sign. */
  readonly signWithEach: (
    keys: readonly OwnKey[],
    sign: (key: OwnKey) => Promise<SignatureLine>,
  ) => Promise<SignatureLine[]>;
  /** Appends to the journal, and gives the entry's index once the ledger has it. False if `view` is out of date. */
  readonly commit: (view: View, step: Step) => Promise<number | false>;
  /** Resolves once the anchor allows a signature to leave that rests on what has been read and committed so far. */
  readonly confirmAnchor: () => Promise<void>;
}

/**
 * Reads a log's head for a request. It throws if the state is halted or the log is held, so that such a log is not even
 * told its size, which may be too small.
 */
export async function readHead(context: Context, log: LogName, known?: View): Promise<View> {
  const view = known ?? (await context.state.read(log));
  const { identity } = view.header;
  checkRunning(identity);
  if (ledgerOf(identity)?.unfilled) throw missingLedger('it has been named, and the next start fills it');
  if (isHeld(identity, view.head)) throw heldError(view.head);
  context.checkEnabled(log, view);
  await context.confirmAnchor();
  return view;
}

/** The same for a request with a checkpoint, which may carry our own cosignature on a tree that the state has forgotten. */
export async function readHeadFor(
  context: Context,
  log: Log,
  offered: SignedCheckpoint,
  oldSize?: bigint,
): Promise<View> {
  let view = await context.state.read(log);
  const { header, head } = view;
  // Before a refusal the ledger is read too, because a clone of this state may have gone on meanwhile.
  const isRefused =
    (oldSize !== undefined && oldSize !== (head?.size ?? 0n)) ||
    (offered.size === head?.size && !sameTree(offered, head)) ||
    isHeld(header.identity, head);
  const found = isNews(offered, head) ? findOurCosignature(context, log, offered) : undefined;
  if (found) await context.state.remember(found);
  if (found ?? isRefused) view = await context.state.read(log, true);
  return readHead(context, log, view);
}

/** Only the first line under each of our keys is tried, so that a stranger cannot make us verify a hundred. */
export function findOurCosignature(
  { keys, retiredKeys }: Pick<Context, 'keys' | 'retiredKeys'>,
  log: Pick<Log, 'own' | 'keys'>,
  checkpoint: SignedCheckpoint,
): Found | undefined {
  const ours: VerifiedLine[] = [];
  for (const key of keysFor<Verifier>(log, [...keys, ...retiredKeys])) {
    const line = checkpoint.signatures.find((each) => sameKeyName(each, key));
    const timestamp = line && key.verifyCheckpoint(checkpoint, line.signature);
    if (line && timestamp !== undefined) ours.push({ ...line, key, timestamp });
  }
  if (ours.length === 0) return undefined;
  const { origin, size, root, text } = checkpoint;
  const time = ours.reduce((latest, { timestamp }) => (timestamp > latest ? timestamp : latest), 0n);
  const proving = provingLines(
    { ...checkpoint, signatures: log.own ? ours : checkpoint.signatures },
    log.own ? ours.map(({ key }) => key) : log.keys,
  );
  const note = proving && encodeNote({ text, signatures: log.own ? proving : [...proving, ...ours] });
  return { origin, size, root, time, note, keys: ours.map(keyIdHex), isLogSigned: note !== undefined };
}
