// Works out where a config's ledger is, and whether that place could fail together with the state's.

import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { type Config, pathIn, placeIn, statePath } from '../config/load.ts';
import { followLink } from '../files.ts';
import { sha256 } from '../sha256.ts';
import { ledgerOf } from '../state/identity.ts';
import { isPostgresUrl, serverOf, withoutSecrets } from '../store/postgres/url.ts';
import type { Identity } from '../store/store.ts';

/** The file is named after the cosigner, since several may share a folder. */
export function defaultLedgerFile({ name, state }: Pick<Config, 'name' | 'state'>): string {
  const plain = name.replace(/[^a-z0-9.-]/g, '_').slice(0, 64);
  const isExact = /^[a-z0-9./-]{1,64}$/.test(name);
  const suffix = isExact ? '' : `-${Buffer.from(sha256(Buffer.from(name))).toString('hex', 0, 4)}`;
  const file = `ledger-${plain}${suffix}.db`;
  // The name must not match `cp state.db*`, or a backup and restore of the state would include the ledger.
  return file.startsWith(basename(state)) ? `_${file}` : file;
}

/**
 * Returns the default path, then the one that was the default before the anchor was moved. A PostgreSQL state has none.
 */
export function defaultLedgerPaths(config: Config): string[] {
  const state = statePath(config);
  if (state === undefined) return [];
  const beside = config.anchor.path === undefined ? [state] : [pathIn(config, config.anchor.path), state];
  return beside.map((path) => join(dirname(path), defaultLedgerFile(config)));
}

/**
 * Where the state at `statePath` remembers its ledger. A state that has been copied together with its ledger uses that
 * copy, and not the one that was left behind.
 */
export function rememberedPlace(
  identity: Pick<Identity, 'ledger'> | undefined,
  statePath: string | undefined,
): string | undefined {
  const { place, relative } = (identity && ledgerOf(identity)) ?? {};
  if (relative === undefined || statePath === undefined) return place;
  const near = join(dirname(followLink(statePath)), relative);
  return existsSync(near) ? near : place;
}

/**
 * Returns undefined if there is no ledger. A config without the key `ledger` gets the existing one, or else the
 * default.
 */
export function ledgerPlace(config: Config, identity?: Pick<Identity, 'ledger'>): string | undefined {
  if (config.ledger !== undefined)
    return config.ledger === 'none' ? undefined : placeIn(config, config.ledger);
  const remembered = rememberedPlace(identity, statePath(config));
  if (remembered !== undefined && isPostgresUrl(remembered)) return remembered;
  const [usual, ...others] = defaultLedgerPaths(config);
  const existing = [usual, remembered, ...others].find((path) => path !== undefined && existsSync(path));
  const wantsNone = config.anchor.backend === 'none' || identity?.ledger === 'none';
  return existing ?? remembered ?? (wantsNone ? undefined : usual);
}

export function describePlace(place: string): string {
  return isPostgresUrl(place) ? withoutSecrets(place) : place;
}

/** Whether one restore or one failure could take back both the state and the ledger at this place. */
export function sharesStorage(config: Config, place: string): boolean {
  const state = statePath(config);
  if (isPostgresUrl(place)) return state === undefined && serverOf(place) === serverOf(config.state);
  const volume = (path: string): number | undefined => statSync(path, { throwIfNoEntry: false })?.dev;
  return state !== undefined && volume(state) === volume(place);
}

/** What `init` and `doctor` say about a ledger that protects less than it could. */
export function ledgerAdvice(config: Config, place: string | undefined): string | undefined {
  const state = statePath(config);
  const unit = state === undefined ? 'server' : 'volume';
  const command = `Run "cosigner state ledger PLACE" with a place on another ${unit}`;
  if (place === undefined) return `there is none, so a restored state cannot repair itself. ${command}`;
  if (sharesStorage(config, place))
    return `${describePlace(place)} is on the state's ${unit}, so one restore could take both back. ${command}`;
  if (state === undefined && !isPostgresUrl(place))
    return `${place} is a file, which every instance must share. A copy of it is unsafe. ${command}`;
  return undefined;
}
