// A mirror's pending checkpoint: the newest that a log has sent, whose entries may not have arrived yet.
//
// It is a head of its own in the state and the ledger, and grows by the same rule as a signed one. So all entries that
// are ever stored for a log belong to one tree.

import type { Engine } from '../engine/engine.ts';
import type { Log } from '../engine/log.ts';
import { checkGrowth } from '../engine/sign-checkpoint.ts';
import { CosignerError } from '../errors.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { encodeNote } from '../formats/note.ts';
import type { Input } from '../formats/text.ts';
import { EMPTY_TREE } from '../merkle/tree.ts';
import { nextHead, pendingOf } from '../state/head.ts';
import { untilSwapped } from '../state/retry.ts';
import type { Head } from '../store/store.ts';
import { openCheckpoint } from '../trust/open.ts';

/** Verifies an add-checkpoint request as a witness would, and records it durably without signing it. */
export function addPending(engine: Engine, body: Input): Promise<{ log: Log; head: Head }> {
  return engine.withRequest(
    body,
    (request) =>
      untilSwapped(async () => {
        const { log, checkpoint, offered } = request;
        const name = pendingOf(log);
        const signed = (await engine.readHead(log, offered)).head;
        const { header, head: stored } = await engine.state.read(name);
        checkGrowth(later(stored, signed) ?? EMPTY_TREE, checkpoint, request);
        // Anyone can replay a checkpoint, so one that is pending already writes nothing.
        if (stored?.size === checkpoint.size && isSignedBy(log, stored)) return { log, head: stored };
        const { size, root } = checkpoint;
        const fields = {
          origin: name.origin,
          size,
          root,
          time: 0n,
          note: encodeNote(checkpoint),
          released: undefined,
        };
        const head = nextHead(stored, fields);
        return (await engine.state.commit(header, { heads: new Map([[name.hash, head]]) })) && { log, head };
      }),
    pendingOf,
  );
}

/** A log whose key has changed sends the same tree again, and only the new signature can earn ours. */
function isSignedBy(log: Log, { note = '' }: Head): boolean {
  try {
    openCheckpoint(parseSignedCheckpoint(note), log.keys);
    return true;
  } catch (error) {
    if (error instanceof CosignerError) return false;
    throw error;
  }
}

/** Throws if the state is halted or the log is held. */
export async function readHeads(engine: Engine, log: Log): Promise<{ signed?: Head; pending?: Head }> {
  const signed = (await engine.readHead(log)).head;
  return { signed, pending: later((await engine.state.read(pendingOf(log))).head, signed) };
}

/** A recovery can raise the signed head above the pending one. The empty head of a released log has no checkpoint. */
function later(pending: Head | undefined, signed: Head | undefined): Head | undefined {
  return signed?.note !== undefined && (!pending || signed.size > pending.size) ? signed : pending;
}
