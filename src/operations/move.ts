// `state import --from sqlite|postgres` moves one of our own states into the store that a config names.

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { type Config, statePath } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { chooseAnchor, distinct, possiblePlaces, prepareAnchorFolder } from '../service/anchor.ts';
import { makeLedgerFolder, peekLedger } from '../service/ledger.ts';
import { defaultLedgerPaths, ledgerPlace, rememberedPlace } from '../service/ledger-place.ts';
import { lookAtState, storedTop, withState } from '../service/open.ts';
import { type AnchorRecord, readRecords } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import type { Side } from '../state/compare.ts';
import { appendTo, copy } from '../state/copy.ts';
import {
  checkKeys,
  checkName,
  checkRunning,
  descendsFrom,
  hasSigned,
  isMoving,
  needsLedger,
  newIdentity,
  successor,
  withLedger,
} from '../state/identity.ts';
import type { Step } from '../state/journal.ts';
import type { StateOptions } from '../state/replicas.ts';
import { backupError, damagedHead } from '../state/refusals.ts';
import { Replica } from '../state/replica.ts';
import { retryOnConflict } from '../state/retry.ts';
import { concerning, judge } from '../state/rollback.ts';
import { checkFillable, giveLedger } from '../state/start.ts';
import type { State } from '../state/state.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { inMemory } from '../store/memory.ts';
import { isPostgresUrl } from '../store/postgres/url.ts';
import type { Header, Identity, Rows } from '../store/store.ts';
import { copyEvidence } from './backup.ts';
import { alone, damagedHeads, type Look, look, withReplicas } from './look.ts';
import { forgottenIn } from './restore.ts';
import { appendAt, except } from './steps.ts';

export interface Move extends Pick<StateOptions, 'onEvent'> {
  /** An absolute path, or a URL. */
  readonly source: string;
  /** The source's file anchor, if it is neither this config's nor beside the source. */
  readonly anchor: string | undefined;
  readonly dryRun: boolean;
}

/** Returns the number of trees moved. */
export async function moveIn(config: Config, keys: readonly OwnKey[], move: Move): Promise<number> {
  const old = await sourceConfig(config, move.source);
  const beside = move.anchor ?? (statePath(old) && join(dirname(move.source), 'anchor.db'));
  const places = await possiblePlaces(config, keys);
  if (beside && existsSync(beside)) places.push(anchorFile(beside));
  const readAnchors = (): ReturnType<typeof readRecords> => readRecords(distinct(places), keys);
  const stored = await storedTop(config);

  /** Finds anything that would stop the move, before the source is touched. */
  async function rehearse({ winner, state }: Look, to: Replica): Promise<number> {
    if (state?.header.label) throw backupError();
    const { replica: own, header: source } = winner;
    const { target, reached } = await checkMove(winner, to);
    checkKeys(source.identity, keys);
    if (reached !== 'copied') await checkAnchors(winner, target, await readAnchors(), config);
    const place = ledgerPlace(config);
    const there = reached || place === undefined ? {} : await peekLedger(config, place);
    // The source's own ledger may serve the copy too.
    if ((there.header ?? there.old)?.identity.id !== source.identity.id)
      await checkFillable(own, { ...source, identity: successor(source, idsOf(target)) }, there);
    if ((await damagedHeads(own)).length > 0) throw damagedHead();
    return (await own.use((store) => store.heads())).length;
  }

  async function perform(from: State, to: State): Promise<void> {
    await moveState(from, to.replicas.state);
    const { identity } = (await to.read()).header;
    const made = needsLedger(identity) ? undefined : await to.replicas.source?.make(identity);
    if (made) await giveLedger(to, made);
    // The source's anchor must name the copy too, so that no earlier copy of the source can sign.
    const used = concerning(identity, await readAnchors()).map(({ place }) => place);
    const own = (await chooseAnchor(config, keys)).places;
    await new Anchor(to, keys, { places: distinct([...used, ...own]), everySeconds: 0 }).update();
  }

  const withTarget = (from: Look): Promise<number> =>
    (stored.header ?? stored.old)
      ? lookAtState(config, (to) => rehearse(from, to.replicas.state))
      : rehearse(from, new Replica('state', inMemory()));
  const trees = await withReplicas(old, (replicas) => look(replicas).then(withTarget));
  if (move.dryRun) return trees;
  // A repair of the source is reported here. Later ones are only the source following its mark.
  await withState(old, (from) => from.read(), { onEvent: move.onEvent });
  prepareAnchorFolder(config);
  makeLedgerFolder(ledgerPlace(config));
  const onEvent = except('repair', move.onEvent);
  // Reading a target of an earlier format upgrades it. Whoever has read that journal would take the copy for a rollback.
  if (stored.old) await withState(config, (to) => to.read());
  await withState(old, (from) => withState(config, (to) => perform(from, to), { create: true, onEvent }), {
    onEvent,
  });
  return trees;
}

/** The config now describes the target, so the source's ledger is looked for where the source remembers it. */
async function sourceConfig(config: Config, state: string): Promise<Config> {
  const old = { ...config, state };
  const top = await storedTop(old);
  const remembered = rememberedPlace((top.header ?? top.old)?.identity, statePath(old));
  const found = [remembered, ...defaultLedgerPaths(old), ledgerPlace(config)]
    .filter((place) => place !== undefined)
    .find((place) => (isPostgresUrl(place) ? place === remembered : existsSync(place)));
  return { ...old, ledger: found ?? remembered ?? 'none' };
}

function idsOf(header: Header | undefined): string[] {
  return header ? [header.identity, ...header.identity.formerIds].map(({ id }) => id) : [];
}

/** Checks the source against its anchor, because a move must not make a rolled-back state look current. */
async function checkAnchors(
  { replica, header }: Side,
  target: Header | undefined,
  all: readonly AnchorRecord[],
  config: Config,
): Promise<void> {
  // `init` may have anchored the target, which has not signed.
  const targets = idsOf(target).filter((id) => !descendsFrom(header.identity, id));
  const records = all.filter(({ id, signed }) => signed || !targets.includes(id));
  const verdict = judge(records, await alone(replica, records));
  if (verdict === 'agrees' || (verdict === 'lost' && config.anchor.backend === 'none')) return;
  throw new CosignerError(
    'held',
    verdict === 'lost'
      ? 'the anchor of that state was not found, so it may be an old copy. Name its file with --anchor'
      : 'that state does not agree with its anchor. Import the latest one, or recover it first',
  );
}

/** Throws unless the source may move into the target. `reached` is how far an earlier attempt got. */
async function checkMove(
  { replica: from, header: source }: Side,
  to: Replica,
): Promise<{ target: Header | undefined; reached?: 'marked' | 'copied' }> {
  const { header: target } = await to.read();
  const { halt, name, id } = source.identity;
  if (target && halt?.kind === 'moved' && halt.to === target.identity.id) {
    if (target.identity.halt?.kind === 'arriving') return { target, reached: 'marked' };
    if (!target.identity.halt && !target.identity.anchored) return { target, reached: 'copied' };
    throw misconfigured('that state has been moved into the state of this config already');
  }
  checkRunning(source.identity);
  if (!target) return { target };
  checkName(target.identity, name);
  if (target.label?.kind === 'ledger') throw misconfigured('"state" names a ledger. Name a new state');
  if (target.identity.id === id)
    throw misconfigured('that is the state of this config, or a copy of it. Name a new one in "state"');
  const isWayBack =
    isMoving(target.identity) && idsOf(target).some((each) => descendsFrom(source.identity, each));
  if (hasSigned(target) && !isWayBack)
    throw misconfigured(
      'the state of this config has signed, and an import overwrites nothing. Name a new one in "state"',
    );
  const [lowered] = await forgottenIn(to, from);
  if (lowered) throw misconfigured(`the copy would lower the tree of ${quote(lowered.origin)}`);
  return { target };
}

/**
 * The target is halted under a new id, the source is marked with that id, and only then is it copied, so the two never
 * both sign. Each round reads both and takes the next step, so running this again after a failure finishes the move.
 */
export async function moveState(from: State, to: Replica): Promise<void> {
  await retryOnConflict(async () => {
    const side = await from.reconcile();
    const source = side.header;
    const { target, reached } = await checkMove(side, to);
    if (reached === 'copied') return true;
    if (target?.identity.halt?.kind !== 'arriving') await haltTarget(from, to, target);
    else if (!reached) await markSource(from, source, target.identity);
    else await copyOver(from, to, source, target);
    return false;
  });
}

async function haltTarget({ name, replicas }: State, to: Replica, target: Header | undefined): Promise<void> {
  const identity: Identity = {
    ...(target ? successor(target) : newIdentity(name)),
    halt: { kind: 'arriving' },
  };
  const step: Step = { kind: 'halted', detail: { reason: 'another state is being moved here' }, identity };
  const decide = ({ header }: Rows): Step[] => (header?.hash === target?.hash ? [step] : []);
  await appendTo(to, { nowMs: replicas.clock(), decide });
}

/** The mark goes to the copy that decides, and the state follows by rule 3. */
async function markSource({ replicas }: State, source: Header, { id: to }: Identity): Promise<void> {
  const decider = (needsLedger(source.identity) ? replicas.ledger : undefined) ?? replicas.state;
  const identity: Identity = { ...source.identity, halt: { kind: 'moved', to } };
  await appendAt(decider, source, { kind: 'moved', detail: { to }, identity }, replicas.clock());
}

/** The transaction that makes the copy also takes the mark off it, and gives it the target's id and no ledger yet. */
async function copyOver({ replicas }: State, to: Replica, source: Header, target: Header): Promise<void> {
  const renamed = successor(source, idsOf(target), target.identity.id);
  const identity = { ...withLedger(renamed, undefined), halt: undefined, anchored: undefined };
  const decide = ({ header }: Rows): Step[] => {
    if (header?.hash === source.hash)
      return [{ kind: 'moved', detail: { from: source.identity.id }, identity }];
    throw new CosignerError('unavailable', 'another process changed the state during the copy. Try again');
  };
  await copyEvidence(replicas.state, to);
  const onTop = { nowMs: replicas.clock(), decide };
  await copy(replicas.state, to, { source, target: { header: target }, isWhole: true, onTop });
}
