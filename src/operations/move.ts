// Moving one of our own states into the one that a config names.

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Anchor, readAnchor, using } from '../state/anchor.ts';
import { descendsFrom, encodeRecord, findFault } from '../state/anchor-record.ts';
import { checkMove, moveState, rehearseMove } from './copy.ts';
import { checkKeys } from '../state/identity.ts';
import type { OwnKey } from '../engine/keys.ts';
import type { State } from '../state/state.ts';
import { CosignerError } from '../errors.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { anchorFile } from '../store/anchor-file.ts';
import type { Header } from '../store/store.ts';
import { chooseAnchor, possiblePlaces, prepareAnchorFolder } from '../service/anchor.ts';
import { type Config, statePath } from '../config/load.ts';
import { ifState, storedHeader, withState } from '../service/open.ts';

export interface Move {
  /** An absolute path, or a URL. */
  readonly source: string;
  /** The source's file anchor, if it is neither this config's nor beside the source. */
  readonly anchor: string | undefined;
  readonly dryRun: boolean;
}

/** Gives the count of the trees. */
export function moveIn(config: Config, keys: readonly OwnKey[], move: Move): Promise<number> {
  const old = { ...config, state: move.source };
  return withState(old, async (from) => {
    const target = await storedHeader(config);
    const { identity } = (await from.read()).header;
    const reached = checkMove(identity, target);
    checkKeys(identity, keys);
    const beside = move.anchor ?? (statePath(old) && join(dirname(move.source), 'anchor.db'));
    const places = distinct([
      ...(await possiblePlaces(config, keys)),
      ...(beside && existsSync(beside) ? [anchorFile(beside)] : []),
    ]);
    if (reached !== 'copied')
      await checkAnchors(from, target, places, keys, config.anchor.backend === 'none');
    const rehearse = async (): Promise<number> =>
      (await ifState(config, (to) => rehearseMove(from, to))) ?? rehearseMove(from);
    const trees = reached === 'copied' ? (await from.use((store) => store.heads())).length : await rehearse();
    if (move.dryRun) return trees;

    prepareAnchorFolder(config);
    const settings = await chooseAnchor(config, keys);
    const others = places.filter(({ name }) => !settings?.places.some((own) => own.name === name));
    const finish = async (to: State): Promise<number> => {
      const moved = reached === 'copied' ? trees : await moveState(from, to);
      for (const place of others) await handOver(place, (await to.read()).header, keys);
      if (settings) await new Anchor(to, keys, settings).open();
      return moved;
    };
    return withState(config, finish, true);
  });
}

/** A move must not pass a restored state off as a new one. */
async function checkAnchors(
  from: State,
  target: Header | undefined,
  places: readonly AnchorPlace[],
  keys: readonly OwnKey[],
  waived: boolean,
): Promise<void> {
  const { identity } = (await from.read()).header;
  const records = (await readAnchor(places, { name: from.name, keys }, identity)).filter(
    // `init` may have anchored the target, which has not signed.
    (record) =>
      descendsFrom(identity, record) || record.signed || !target || !descendsFrom(target.identity, record),
  );
  const fault = findFault(records, (await from.read()).header);
  if (fault === 'lost' && !waived)
    throw new CosignerError(
      'held',
      'the anchor of that state was not found, so it may be an old copy. Name its file with --anchor',
    );
  if (fault !== undefined && fault !== 'lost')
    throw new CosignerError(
      'held',
      'that state does not agree with its anchor. Import the latest one, or recover it first',
    );
}

/**
 * Makes the source's anchor name the copy, so that no earlier copy of the source can sign. It keeps its own writer,
 * since its instance may go on to share the copy.
 */
async function handOver(place: AnchorPlace, copy: Header, keys: readonly OwnKey[]): Promise<void> {
  const records = await readAnchor([place], { name: copy.identity.name, keys }, copy.identity);
  const former = records.filter(({ state }) => copy.identity.formerIds.includes(state));
  await using(place, 'write', async () => {
    if (former[0] && !records.some(({ state }) => state === copy.identity.id))
      await place.add(encodeRecord(copy, former[0].writer));
    for (const { text } of former) await place.remove(text);
  });
}

function distinct(places: readonly AnchorPlace[]): AnchorPlace[] {
  return [...new Map(places.map((place) => [place.name, place])).values()];
}
