// What the design assumes. The simulation does anything that these functions allow, and expects the promises to hold.
//
// Beyond them, it assumes that a write is atomic and durable, that the operator runs one command at a time and runs it
// again until it succeeds, and that a ledger or a token which was declared lost never returns. A stored cosignature,
// though never a fresh one, may be older than the newest while a state is behind its ledger.

import { remembers, storedTree } from './clients.js';

/** Whether a copy has all that the ledger ever had. */
export function hasAll({ promises: { decided } }, disk) {
  const header = disk?.header;
  if (!header || !decided) return false;
  const entry = disk.tables.entries.get(decided.index);
  return entry
    ? entry.hash === decided.hash
    : decided.index <= header.horizon && decided.index < header.index;
}

/** Whether one copy may go back now to any earlier point, or be damaged or lost. */
export function mayGoBack(world, role) {
  const { site } = world;
  // The other copy has all that the ledger ever had, and no loss of both is waiting for its recovery.
  if (!site.ledger || !hasAll(world, site[role === 'state' ? 'ledger' : 'state']) || world.needsRecovery)
    return false;
  // The ledger does not go back under clones, or within work that has already met a rollback of the state.
  if (role === 'ledger' && (world.twin || world.metRollback.size > 0)) return false;
  // Service must go on by itself only if no recovery, move or change of ledger is unfinished.
  return !world.procedure?.replacesCopies;
}

/** Within such a procedure, one copy may go back once, if the other has all that any ledger ever had. */
export function mayGoBackWithin(world, site, role) {
  const isFirst = !world.needsRecovery && !world.procedure.mayFail && world.metRollback.size === 0;
  return isFirst && !world.twin && hasAll(world, site[role === 'state' ? 'ledger' : 'state']);
}

/** Whether the anchor has been written before every reply, so that every copy may go back in the midst of requests. */
export function isStrict(world) {
  const hasAnchor = [world, ...world.instances].every((each) => !each || each.site.hasAnchor);
  return (
    world.settings.everySeconds === 0 && hasAnchor && world.promises.signed.every((each) => each.isAnchored)
  );
}

/**
 * The signatures that the cosigner may forget unnoticed, now that every copy has gone back. There are none if each running
 * instance has made one of them, or if the anchor must know of one and each instance must compare it before it signs.
 */
export function unnoticed(world, remembered, reconnects) {
  if (isStrict(world)) return [];
  const missing = world.promises.signed.filter(({ tree }) => !remembers(world, world.site, tree));
  // This rollback may also have undone the halt that an earlier loss caused, but only a new loss can be noticed.
  const lost = missing.filter((signed) => remembered.includes(signed));
  const isAnchored = lost.some((signed) => signed.isAnchored);
  const notices = (process) =>
    lost.some((signed) => signed.process === process) || (isAnchored && reconnects && process.site.hasAnchor);
  return (world.serving.length > 0 ? world.serving.every(notices) : isAnchored) ? [] : missing;
}

/** The anchor must know of a signature once its process has stopped cleanly, or has run for one more period. */
export function expectAnchored(world, process) {
  if (!process.site.hasAnchor || !world.site.hasAnchor || process.hasLostAnchor) return;
  for (const signed of world.promises.signed) if (signed.process === process) signed.isAnchored = true;
}

/** An anchor that is given up, lost or restored knows of no signature. */
export function expectUnanchored(world) {
  for (const signed of world.promises.signed) signed.isAnchored = false;
  for (const process of world.instances) if (process) process.hasLostAnchor = true;
}

/** A move looks for the ledger where the state remembers it, so the state must have followed any change of ledger. */
export function mayMove({ site: { state, config } }) {
  const { ledger } = state.header.identity;
  return (ledger?.place ?? ledger) === config.ledger;
}

/** The operator releases a log only if its stored tree extends all that was signed. */
export function mayRelease(world, origin) {
  const newest = world.promises.newest(origin);
  return !newest || world.logs.isPrefix(newest.tree, storedTree(world, world.site, origin));
}
