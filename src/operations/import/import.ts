// Imports another witness's state. It writes everything in one commit, and never lowers a stored tree.

import { CosignerError, malformed, misconfigured, within } from '../../errors.ts';
import { checkOrigin, type SignedCheckpoint } from '../../formats/checkpoint.ts';
import { quote } from '../../formats/text.ts';
import { fingerprint, keyLabel, KeyType, parseLogKey, sameKeyName } from '../../formats/vkey.ts';
import { EMPTY_TREE, sameTree, type Tree } from '../../merkle/tree.ts';
import { verifyConsistency } from '../../merkle/verify.ts';
import type { Head, Identity, LearntLog } from '../../store/store.ts';
import { Verifier } from '../../trust/verifier.ts';
import { reportProgress } from '../../progress.ts';
import { logNamed } from '../../state/head.ts';
import { aboutKeys, checkRunning, withKeys } from '../../state/identity.ts';
import type { Step } from '../../state/journal.ts';
import { retryOnConflict } from '../../state/retry.ts';
import { LogAdmission } from '../../service/learn-logs.ts';
import type { Logs } from '../../engine/logs.ts';
import { openOwnCheckpoint, type TrustedHead } from '../own-checkpoint.ts';
import type { Dependencies } from '../../engine/dependencies.ts';
import type { Proofs } from '../holds.ts';

/** One log of another witness. It has a bare `tree`, a cosigned `checkpoint`, or neither. */
export interface ForeignLog {
  readonly origin: string;
  /** This is absent if the other witness kept the log's keys outside its state. */
  readonly keys?: readonly string[] | undefined;
  readonly qpd?: number | undefined;
  readonly disabled?: boolean | undefined;
  readonly tree?: Tree | undefined;
  readonly checkpoint?: SignedCheckpoint | undefined;
}

export interface Import {
  readonly source: string;
  readonly logs: readonly ForeignLog[];
  /** Whether the other witness keeps its cosignatures, which then show whose state it is. */
  readonly keepsNotes: boolean;
  readonly retiredKeys: readonly Verifier[];
  /** Consistency proofs that may join a tree that we hold and the imported one. `tree` is the larger. */
  readonly proofs: Proofs;
  readonly dryRun: boolean;
}

export interface Imported {
  readonly origin: string;
  readonly size: bigint;
  /** `kept` means that ours is larger. */
  readonly tree: 'added' | 'raised' | 'same' | 'kept';
  readonly log: 'added' | 'disabled' | 'known' | 'no keys';
  readonly warning?: string | undefined;
}

export interface ImportResult {
  readonly logs: readonly Imported[];
  /** Our keys that the import does not account for. */
  readonly awaited: readonly Verifier[];
}

export async function importState(
  { state, keys }: Dependencies,
  logs: Logs,
  request: Import,
): Promise<ImportResult> {
  if (request.logs.length === 0)
    throw malformed('it holds no log. Is it the right file, with its -wal file beside it?');
  const signers = new Set<string>();
  const offered: [ForeignLog, TrustedHead][] = [];
  for (const log of request.logs) {
    const known = (await logs.get(log.origin))?.keys ?? [];
    const ours = [...keys, ...request.retiredKeys];
    offered.push([log, within(quote(log.origin), () => verifyForeignLog(log, ours, known, signers))]);
    reportProgress('Verifying checkpoints', offered.length, request.logs.length);
  }

  return retryOnConflict(async () => {
    const { header } = await state.read();
    checkRunning(header.identity);
    if (header.identity.role === 'mirror')
      throw misconfigured(
        "a mirror cannot take over a witness's state, whose signatures would then read as a mirror's",
      );
    const waiting = keys.filter((key) => isAwaited(header.identity, key));
    const clearedKeys = request.keepsNotes
      ? waiting.filter(({ publicKey }) => signers.has(fingerprint(publicKey)))
      : soleKey(waiting, request.source);
    const admission = new LogAdmission(logs, await state.use((store) => store.logs()));
    const heads = new Map<string, Step>();
    const learnt = new Map<string, LearntLog>();
    const report: Imported[] = [];
    for (const [log, tree] of offered) {
      const { origin, size } = tree;
      const name = logNamed(origin);
      const { head } = await state.read(name);
      const change = await compare(head, tree, request.proofs, clearedKeys.length > 0);
      const next = merge(head, tree, change);
      if (next)
        heads.set(origin, {
          kind: 'imported',
          head: { log: name, from: head, to: { ...next, note: next.note } },
        });
      const { entry, ...admitted } = admit(
        admission,
        log,
        request.source,
        (await logs.get(origin)) !== undefined,
      );
      if (entry) learnt.set(origin, entry);
      report.push({ origin, size, tree: change, ...admitted });
      reportProgress('Comparing trees', report.length, offered.length);
    }
    const identity = withKeys(header.identity, keys, clearedKeys);
    const detail = { source: request.source, logs: offered.length, ...aboutKeys(clearedKeys) };
    const steps = [
      ...heads.values(),
      { kind: 'imported', identity, logs: [...learnt.values()], detail } as const,
    ];
    if (!request.dryRun && (await state.append(header, steps)) === false) return false;
    return { logs: report, awaited: keys.filter((key) => isAwaited(identity, key)) };
  });
}

function isAwaited({ keys }: Identity, { publicKey }: Verifier): boolean {
  const entry = keys[fingerprint(publicKey)];
  return !entry || entry.awaited === true;
}

/** A state without cosignatures does not show which key signed it, so it can account for only one key. */
function soleKey(waiting: readonly Verifier[], source: string): Verifier[] {
  const candidates = waiting.filter(({ type }) => type === KeyType.ed25519Cosignature);
  if (candidates.length <= 1) return candidates;
  throw misconfigured(
    `the keys ${candidates.map(keyLabel).join(', ')} all need an import, and the state of ${source} does not ` +
      'say whose it is. Leave only its key in "keys" until it has been imported',
  );
}

/**
 * Returns the log's tree, after verifying its checkpoint if it has one. Adds each of `ours` that signed it to
 * `signers`.
 */
function verifyForeignLog(
  log: ForeignLog,
  ours: readonly Verifier[],
  known: readonly Verifier[],
  signers: Set<string>,
): TrustedHead {
  const { origin, checkpoint, tree = EMPTY_TREE } = log;
  checkOrigin(origin);
  // A witness that has signed nothing for a log may have stored any hash for it.
  if (!checkpoint) return { origin, ...(tree.size === 0n ? EMPTY_TREE : tree), time: 0n };
  const logKeys = known.length > 0 ? known : usableKeys(log.keys ?? []);
  // omniwitness stores whatever lines a submitter attached, even false ones under its own name.
  const signatures = checkpoint.signatures.filter((line) => {
    const key = [...ours, ...logKeys].find(
      (candidate) =>
        sameKeyName(candidate, line) && candidate.verifyCheckpoint(checkpoint, line.signature) !== undefined,
    );
    if (key && ours.includes(key)) signers.add(fingerprint(key.publicKey));
    return key !== undefined;
  });
  const own = openOwnCheckpoint({ ...checkpoint, signatures }, ours, { own: false, keys: logKeys });
  // omniwitness also cosigns any root for size 0, which commits it to nothing.
  return own.size > 0n || sameTree(own, EMPTY_TREE) ? own : { origin, ...EMPTY_TREE, time: own.time };
}

/** Skips the keys that cannot be parsed, because `admit` reports those. */
function usableKeys(texts: readonly string[]): Verifier[] {
  return texts.flatMap((text) => {
    try {
      return [new Verifier(parseLogKey(text))];
    } catch {
      return [];
    }
  });
}

/** `clearsKey` says that the import lets a key sign, which must then agree with our larger trees too. */
async function compare(
  head: Head | undefined,
  tree: TrustedHead,
  proofs: Import['proofs'],
  clearsKey: boolean,
): Promise<Imported['tree']> {
  if (!head) return 'added';
  if (sameTree(head, tree)) return 'same';
  const refuse = (why: string): Error =>
    new CosignerError('inconsistent', `${quote(tree.origin)}: ${why}. Nothing was imported`);
  if (head.size === tree.size) throw refuse(`we hold another root for size ${tree.size}, which is a fork`);
  const change = head.size < tree.size ? 'raised' : 'kept';
  const [smaller, larger] = change === 'raised' ? [head, tree] : [tree, head];
  if (smaller.size === 0n || (change === 'kept' && !clearsKey)) return change;
  const offered = await proofs(smaller.size, larger);
  if (offered.some((proof) => verifyConsistency(smaller, larger, proof))) return change;
  const range =
    change === 'raised'
      ? `from our size ${head.size} to ${tree.size}`
      : `from size ${tree.size} to our size ${head.size}`;
  throw refuse(
    offered.length > 0
      ? `no proof verifies ${range}`
      : `give a consistency proof ${range} with --proof or --tiles`,
  );
}

/** Returns the larger tree with the later time, or undefined if there is nothing to write. */
function merge(head: Head | undefined, tree: TrustedHead, change: Imported['tree']): TrustedHead | undefined {
  if (!head) return tree.size > 0n || tree.time > 0n ? tree : undefined;
  const later = tree.time > head.time;
  if (change === 'raised') return later ? tree : { ...tree, time: head.time };
  if (!later) return undefined;
  return { ...head, time: tree.time, note: change === 'same' ? (tree.note ?? head.note) : head.note };
}

/** A log that our rules refuse keeps its tree, and is disabled. */
function admit(
  admission: LogAdmission,
  log: ForeignLog,
  source: string,
  isKnown: boolean,
): Pick<Imported, 'log' | 'warning'> & { entry?: LearntLog } {
  const { origin, keys, qpd } = log;
  if (!keys) return { log: isKnown ? 'known' : 'no keys' };
  const disabled = (log.disabled ?? false) || keys.length === 0;
  const entry = { origin, keys, qpd, disabled, source };
  const verdict = admission.admit(entry);
  if (verdict === 'new') return { log: disabled ? 'disabled' : 'added', entry };
  if (typeof verdict === 'object')
    return { log: 'disabled', warning: verdict.refusal, entry: { origin, keys: [], disabled: true, source } };
  if (disabled)
    return {
      log: 'known',
      warning: 'the other witness had disabled it. To do the same, set "disabled" in "logs"',
    };
  return {
    log: 'known',
    warning: verdict === 'rekeyed' ? 'the other witness had other keys for it, and ours stay' : undefined,
  };
}
