// What the design assumes. The simulation does anything that these functions allow, and expects the promises to hold.

import { remembers, storedTree } from './clients.js';
import { isPrefix } from './logs.js';

/** What a copy has now. The other copy has been repaired once it has as much. */
export async function contentsOf(disk) {
  return { identity: disk.identity, heads: [...disk.heads.values()], runs: await disk.store.runs() };
}

/** Whether a copy that went back has got the heads and the identity again. */
export function hasHeadsAgain({ owed, identity, heads, damaged }) {
  if (damaged.size > 0) return false;
  if (!owed) return true;
  const hasIdentity =
    identity.id === owed.identity.id
      ? identity.revision >= owed.identity.revision
      : identity.formerIds.includes(owed.identity.id);
  return hasIdentity && owed.heads.every(({ origin, revision }) => heads.get(origin)?.revision >= revision);
}

/**
 * Whether service must go on if the other copy goes back. For that, this one must have the counts of the runs again,
 * and no running process may still take a lost commit for its latest. Otherwise the state may halt, which is safe.
 */
export async function canCarryService(world, role) {
  const { owed, store } = world.site[role];
  const runs = await store.runs();
  const seen = world.instances
    .filter((process) => process?.isAlive)
    .map((process) => process.state.replicas[role]?.seen?.latest);
  const commits = [
    ...Object.entries(owed?.runs ?? {}),
    ...seen.filter(Boolean).map(({ run, count }) => [run, count]),
  ];
  return commits.every(([run, count]) => runs[run] >= count);
}

/** Whether one copy may go back now, to any earlier point. */
export function mayGoBack(world, role) {
  const otherRole = role === 'state' ? 'ledger' : 'state';
  const other = world.site[otherRole];
  // The other copy has all that both held.
  if (!other || !hasHeadsAgain(other)) return false;
  // The two copies do not both go back within one request, start or command.
  if ([...world.tasks].some((task) => task.rollbacks?.has(otherRole))) return false;
  // The ledger does not go back under two states.
  if (role === 'ledger' && world.hasTwoStates) return false;
  // Neither goes back while a recovery, a move or a change of ledger is unfinished.
  return !world.procedure?.replacesCopies;
}

/**
 * The signatures that the witness may forget unnoticed, now that every copy has gone back.
 * There are none if the anchor is written before each reply, if every running instance has made one of
 * them, or if none runs and the anchor must know of one.
 */
export function unnoticed(world, remembered) {
  const missing = world.promises.signed.filter(({ tree }) => !remembers(world, world.site, tree));
  // This rollback may also have undone the halt that an earlier loss caused, but only a new loss can be noticed.
  const lost = missing.filter((signed) => remembered.includes(signed));
  const { everySeconds } = world.settings;
  if (everySeconds === 0) return [];
  const hasSeen = (process) => lost.some((signed) => signed.process === process);
  if (world.serving.length > 0) return world.serving.every(hasSeen) ? [] : missing;
  return everySeconds !== undefined && lost.some(({ isAnchored }) => isAnchored) ? [] : missing;
}

/** The anchor must know of a signature once its process has stopped cleanly, or has run for one more period. */
export function expectAnchored(world, process) {
  for (const signed of world.promises.signed) if (signed.process === process) signed.isAnchored = true;
}

/** The operator releases a log only if its stored tree extends all that was signed. */
export function mayRelease(world, origin) {
  const newest = world.promises.newest(origin);
  return !newest || isPrefix(newest.tree, storedTree(world, world.site, origin));
}
