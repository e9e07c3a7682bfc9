// Moving one of our own states into the one that a config names.

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Anchor, readAnchor } from '../engine/anchor.ts';
import { descendsFrom, findFault } from '../engine/anchor-record.ts';
import { checkMove, moveState } from '../engine/copy.ts';
import { checkKeys, haltedError } from '../engine/identity.ts';
import type { OwnKey } from '../engine/keys.ts';
import type { State } from '../engine/state.ts';
import { CosignerError } from '../errors.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import { anchorFile } from '../store/anchor-file.ts';
import type { Header } from '../store/store.ts';
import { chooseAnchor, possiblePlaces, prepareAnchorFolder } from './anchor.ts';
import { type Config, statePath } from './load.ts';
import { withState } from './open.ts';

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
    const path = statePath(config);
    const target =
      path === undefined || existsSync(path)
        ? (await withState(config, (to) => to.use((store) => store.read()), true)).header
        : undefined;
    const { identity } = (await from.read()).header;
    checkMove(identity, target);
    checkKeys(identity, keys);
    const damage = await from.damage();
    if (damage !== undefined) throw haltedError(damage);
    const beside = move.anchor ?? (statePath(old) && join(dirname(move.source), 'anchor.db'));
    const places = distinct([
      ...(await possiblePlaces(config, keys)),
      ...(beside && existsSync(beside) ? [anchorFile(beside)] : []),
    ]);
    const used = await checkAnchors(from, target, places, keys, config.anchor.backend === 'none');
    if (move.dryRun) return (await from.use((store) => store.heads())).length;

    prepareAnchorFolder(config);
    const settings = await chooseAnchor(config, keys);
    const finish = async (to: State): Promise<number> => {
      const trees = await moveState(from, to);
      // The source's anchor names the copy too, so that no earlier copy of the source can sign.
      const all = distinct([...(settings?.places ?? []), ...used]);
      if (all.length > 0) await new Anchor(to, keys, { everySeconds: 0, places: all }).open({ adopt: true });
      return trees;
    };
    return withState(config, finish, true);
  });
}

/** A move must not pass a restored state off as a new one. Gives the places that anchor the source. */
async function checkAnchors(
  from: State,
  target: Header | undefined,
  places: readonly AnchorPlace[],
  keys: readonly OwnKey[],
  waived: boolean,
): Promise<AnchorPlace[]> {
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
  return records.map(({ place }) => place);
}

function distinct(places: readonly AnchorPlace[]): AnchorPlace[] {
  return [...new Map(places.map((place) => [place.name, place])).values()];
}
