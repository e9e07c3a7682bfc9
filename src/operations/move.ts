// `state import --from sqlite|postgres` moves one of our own states into the store that a config names.

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { type Config, statePath } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { chooseAnchor, distinct, possiblePlaces, prepareAnchorFolder } from '../service/anchor.ts';
import { makeLedgerFolder, peekLedger } from '../service/ledger.ts';
import { defaultLedgerPaths, ledgerPlace, rememberedPlace } from '../service/ledger-place.ts';
import { lookAtState, storedTop, withState } from '../service/open.ts';
import { readRecords } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import { appendTo, copy, type Top } from '../state/copy.ts';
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
import { holds, positionOf, type Step } from '../state/journal.ts';
import type { StateOptions } from '../state/options.ts';
import { damagedHead } from '../state/refusals.ts';
import type { Replica } from '../state/replica.ts';
import { retryOnConflict } from '../state/retry.ts';
import { concerning, judge } from '../state/rollback.ts';
import { checkFillable, giveLedger } from '../state/start.ts';
import type { State } from '../state/state.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { isPostgresUrl } from '../store/postgres/url.ts';
import type { Header, Identity, Rows } from '../store/store.ts';
import { copyEvidence } from './backup.ts';
import { damagedHeads } from './look.ts';

export interface Move extends Pick<StateOptions, 'onEvent'> {
  /** An absolute path, or a URL. */
  readonly source: string;
  /** The source's file anchor, if it is neither this config's nor beside the source. */
  readonly anchor: string | undefined;
  readonly dryRun: boolean;
}

/** Returns the number of trees moved. */
export async function moveIn(config: Config, keys: readonly OwnKey[], move: Move): Promise<number> {
  const { onEvent, dryRun } = move;
  const old = await sourceConfig(config, move.source);
  const beside = move.anchor ?? (statePath(old) && join(dirname(move.source), 'anchor.db'));
  const places = distinct([
    ...(await possiblePlaces(config, keys)),
    ...(beside && existsSync(beside) ? [anchorFile(beside)] : []),
  ]);

  /** Finds anything that would stop the move, before the source is touched. */
  async function rehearse(from: State): Promise<number> {
    const target = await targetHeader(config, dryRun);
    const { header } = await from.read();
    const reached = checkMove(header.identity, target);
    checkKeys(header.identity, keys);
    if (reached !== 'copied')
      await checkAnchors(from, target, places, keys, config.anchor.backend === 'none');
    const place = ledgerPlace(config);
    const there = reached || place === undefined ? {} : await peekLedger(config, place);
    // The source's own ledger may serve the copy too.
    if ((there.header ?? there.old)?.identity.id !== header.identity.id) {
      const identity = successor(header, target ? idsOf(target.identity) : []);
      await checkFillable(from.replicas.state, { ...header, identity }, there);
    }
    if ((await damagedHeads(from.replicas.state)).length > 0) throw damagedHead();
    return (await from.use((store) => store.heads())).length;
  }
  const trees = await lookAtState(old, rehearse, { onEvent });
  if (dryRun) return trees;

  prepareAnchorFolder(config);
  makeLedgerFolder(ledgerPlace(config));
  const finish = async (from: State, to: State): Promise<void> => {
    await moveState(from, to.replicas.state);
    const { identity } = (await to.read()).header;
    const made = needsLedger(identity) ? undefined : await to.replicas.source?.make(identity);
    if (made) await giveLedger(to, made);
    // The source's anchor must name the copy too, so that no earlier copy of the source can sign.
    const used = concerning(identity, await readRecords(places, keys)).map(({ place }) => place);
    await new Anchor(to, keys, {
      places: distinct([...used, ...(await chooseAnchor(config, keys)).places]),
      everySeconds: 0,
    }).update();
  };
  await withState(old, (from) => withState(config, (to) => finish(from, to), { create: true, onEvent }), {
    onEvent,
  });
  return trees;
}

/** The config now describes the target, so the source's ledger is looked for where the source remembers it. */
async function sourceConfig(config: Config, state: string): Promise<Config> {
  const old = { ...config, state };
  const top = await storedTop(old);
  const remembered = rememberedPlace((top.header ?? top.old)?.identity, statePath(old));
  const places = [remembered, ...defaultLedgerPaths(old), ledgerPlace(config)].filter(
    (place) => place !== undefined,
  );
  const found = places.find((place) => (isPostgresUrl(place) ? place === remembered : existsSync(place)));
  return { ...old, ledger: found ?? remembered ?? 'none' };
}

/** A target of an earlier format is read as it will be. Unless this is a rehearsal, it is upgraded. */
async function targetHeader(config: Config, dryRun: boolean): Promise<Header | undefined> {
  const top: Top = await storedTop(config);
  if (!top.old) return top.header;
  return (dryRun ? lookAtState : withState)(config, async (state) => (await state.read()).header, {});
}

const idsOf = ({ id, formerIds }: Identity): string[] => [id, ...formerIds.map((former) => former.id)];

/** Throws unless `source` may move into `target`. Returns how far an earlier attempt got. */
export function checkMove(source: Identity, target: Header | undefined): 'marked' | 'copied' | undefined {
  const { identity } = target ?? {};
  if (identity && source.halt?.kind === 'moved' && source.halt.to === identity.id) {
    if (identity.halt?.kind === 'arriving') return 'marked';
    if (identity.halt === undefined && !identity.anchored) return 'copied';
    throw misconfigured('that state has been moved into the state of this config already');
  }
  checkRunning(source);
  if (!target || !identity) return undefined;
  checkName(identity, source.name);
  if (target.label?.kind === 'ledger') throw misconfigured('"state" names a ledger. Name a new state');
  if (identity.id === source.id)
    throw misconfigured('that is the state of this config, or a copy of it. Name a new one in "state"');
  const isAncestor = isMoving(identity) && idsOf(identity).some((id) => descendsFrom(source, id));
  if (isAncestor || !hasSigned(target)) return undefined;
  throw misconfigured(
    'the state of this config has signed, and an import overwrites nothing. Name a new one in "state"',
  );
}

/**
 * The target is halted under a new id, the source is marked with that id, and only then is it copied, so the two never
 * both sign. After a failure at any step, running this again finishes the move.
 */
export async function moveState(from: State, to: Replica): Promise<void> {
  const { state: own, clock } = from.replicas;
  await retryOnConflict(async () => {
    const { header: source } = await from.reconcile();
    const target = (await to.read()).header;
    const reached = checkMove(source.identity, target);
    if (reached === 'copied') return true;
    const single = (
      replica: Replica,
      at: Header | undefined,
      step: (now: Header | undefined) => Step,
    ): Promise<unknown> => {
      const isThere = (rows: Rows): boolean =>
        at
          ? holds(rows, positionOf(at)) && rows.header?.identity.revision === at.identity.revision
          : !rows.header;
      return appendTo(replica, {
        entries: [at?.index ?? 1],
        nowMs: clock(),
        decide: (rows) => (isThere(rows) ? [step(rows.header)] : []),
      });
    };
    if (target?.identity.halt?.kind !== 'arriving') {
      await single(to, target, (now) => {
        const identity = {
          ...(now ? successor(now) : newIdentity(from.name)),
          halt: { kind: 'arriving' } as const,
        };
        return { kind: 'halted', detail: { reason: 'another state is being moved here' }, identity };
      });
    } else if (!reached) {
      // The mark goes to the copy that decides, and the state follows by rule 3.
      const halt = { kind: 'moved', to: target.identity.id } as const;
      const decider = (needsLedger(source.identity) && from.replicas.ledger) || own;
      await single(decider, source, () => ({
        kind: 'moved',
        detail: { to: halt.to },
        identity: { ...source.identity, halt },
      }));
    } else {
      await copyEvidence(own, to);
      const identity = {
        ...withLedger(successor(source, idsOf(target.identity), target.identity.id), undefined),
        halt: undefined,
        anchored: undefined,
      };
      const decide = (rows: Rows): Step[] => {
        if (rows.header?.hash !== source.hash)
          throw new CosignerError(
            'unavailable',
            'another process changed the state during the copy. Try again',
          );
        return [{ kind: 'moved', detail: { from: source.identity.id }, identity }];
      };
      await copy(own, to, {
        source,
        target: { header: target },
        isWhole: true,
        onTop: { nowMs: clock(), decide },
      });
    }
    return false;
  });
}

/** Checks the source against its anchor, because a move must not make a rolled-back state look current. */
async function checkAnchors(
  from: State,
  target: Header | undefined,
  places: readonly AnchorPlace[],
  keys: readonly OwnKey[],
  waived: boolean,
): Promise<void> {
  // `init` may have anchored the target, which has not signed.
  const records = (await readRecords(places, keys)).filter(
    ({ id, signed }) =>
      signed ||
      !target ||
      !descendsFrom(target.identity, id) ||
      descendsFrom(from.replicas.confirmed?.identity ?? target.identity, id),
  );
  await from.reconcile();
  const rows = await from.replicas.state.read({ entries: records.map(({ index }) => index) });
  const verdict = judge(records, { ...rows, header: rows.header as Header });
  if (verdict === 'agrees' || (verdict === 'lost' && waived)) return;
  throw new CosignerError(
    'held',
    verdict === 'lost'
      ? 'the anchor of that state was not found, so it may be an old copy. Name its file with --anchor'
      : 'that state does not agree with its anchor. Import the latest one, or recover it first',
  );
}
