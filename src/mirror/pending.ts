// A mirror's pending checkpoint: the newest that a log has sent, whose entries may not have arrived yet.
//
// It is a head of its own in the state and the ledger, and grows by the same rule as a signed one. So all entries that
// are ever stored for a log belong to one tree.

import type { Engine } from '../engine/engine.ts';
import type { Log } from '../engine/log.ts';
import { checkGrowth } from '../engine/sign-checkpoint.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { encodeNote } from '../formats/note.ts';
import type { Input } from '../formats/text.ts';
import { EMPTY_TREE, sameTree } from '../merkle/tree.ts';
import { pendingOf } from '../state/head.ts';
import { retryOnConflict } from '../state/retry.ts';
import type { Head } from '../store/store.ts';
import { provingLines } from '../trust/open.ts';

/** Verifies an add-checkpoint request as a witness would, and records it durably without signing it. */
export function addPending(
  engine: Engine,
  body: Input,
  noticeStored: (log: Log) => Promise<void>,
): Promise<{ log: Log; head: Head }> {
  return engine.withRequest(
    body,
    (request) =>
      retryOnConflict(async () => {
        const { log, checkpoint, offered } = request;
        const name = pendingOf(log);
        await noticeStored(log);
        const signed = (await engine.readHead(log, offered)).head;
        const { header, head: stored } = await engine.state.read(name, true);
        checkGrowth(later(stored, signed) ?? EMPTY_TREE, checkpoint, request);
        // Anyone can replay a checkpoint, so one that is pending already writes nothing.
        if (stored?.size === checkpoint.size && !sameTree(stored, checkpoint) && signed)
          return { log, head: signed };
        if (stored?.size === checkpoint.size && isSignedBy(log, stored)) return { log, head: stored };
        const { origin, size, root } = checkpoint;
        const head = {
          origin,
          pending: true,
          size,
          root,
          time: 0n,
          note: encodeNote(checkpoint),
          revision: 0,
        } as const;
        const step = { kind: 'pending', head: { log: name, from: stored, to: head } } as const;
        return (await engine.state.append(header, [step])) !== false && { log, head };
      }),
    pendingOf,
  );
}

/** A log whose key has changed sends the same tree again, and only the new signature can earn ours. */
function isSignedBy(log: Log, { note = '' }: Head): boolean {
  return provingLines(parseSignedCheckpoint(note), log.keys) !== undefined;
}

/** Throws if the state is halted or the log is held. */
export async function readHeads(engine: Engine, log: Log): Promise<{ signed?: Head; pending?: Head }> {
  const signed = (await engine.readHead(log)).head;
  return { signed, pending: later((await engine.state.read(pendingOf(log))).head, signed) };
}

/** A recovery can raise the signed head above the pending one. The empty head of a released log has no checkpoint. */
function later(pending: Head | undefined, signed: Head | undefined): Head | undefined {
  return signed?.note !== undefined &&
    (!pending || (signed.size >= pending.size && !sameTree(signed, pending)))
    ? signed
    : pending;
}
