// All that the simulation takes from the product.

export { Engine } from '../../src/engine/engine.ts';
export { checkState } from '../../src/state/start.ts';
export { ownKeys } from '../../src/engine/keys.ts';
export { CosignerError, explain } from '../../src/errors.ts';
export { encodeAddCheckpoint } from '../../src/formats/add-checkpoint.ts';
export { encodeCheckpoint, originHash } from '../../src/formats/checkpoint.ts';
export { encodeNote } from '../../src/formats/note.ts';
export { encodeSignSubtree } from '../../src/formats/sign-subtree.ts';
export { encodeVkey, KeyType, makeVkey } from '../../src/formats/vkey.ts';
export { subtreeHash, subtreeProof } from '../../src/merkle/build.ts';
export { leafHash, nodeHash } from '../../src/merkle/tree.ts';
export { switchLedger } from '../../src/operations/change-ledger.ts';
export { copyContents, write } from '../../src/operations/copy.ts';
export { recoverLog, releaseLog } from '../../src/operations/holds.ts';
export { checkMove, moveState } from '../../src/operations/move-state.ts';
export { acceptState } from '../../src/operations/recover-state.ts';
export { resetClock } from '../../src/operations/reset-clock.ts';
export { merge } from '../../src/operations/restore.ts';
export { Anchor, compareAnchor, refusalFor, viewOf, viewOfReplicas } from '../../src/state/anchor.ts';
export { readRecords } from '../../src/state/anchor-places.ts';
export { CONFLICT, isHeld } from '../../src/state/head.ts';
export { withKeys } from '../../src/state/identity.ts';
export { retireLedger, seed } from '../../src/state/repair.ts';
export { Replica } from '../../src/state/replica.ts';
export { State } from '../../src/state/state.ts';
export { upgrade } from '../../src/state/upgrade.ts';
export { memoryStore } from '../../src/store/memory.ts';
