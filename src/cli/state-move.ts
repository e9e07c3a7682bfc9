// Runs `state import --from sqlite` and `--from postgres`, which move one of our own states to another store.

import { resolve } from 'node:path';
import { type Config, statePath } from '../config/load.ts';
import { moveIn } from '../operations/move.ts';
import { misconfigured } from '../errors.ts';
import { isPostgresUrl, namesServer } from '../store/postgres/url.ts';
import { sayAlarm, withKeys } from './open.ts';
import { printJson, say } from './io.ts';

export const OWN_KINDS = ['sqlite', 'postgres'];

export async function importOwn(
  config: Config,
  location: string,
  options: { from: string; dryRun: boolean; anchor?: string | undefined; json?: boolean | undefined },
): Promise<void> {
  const { from, dryRun } = options;
  if (from === 'postgres' ? !isPostgresUrl(location) : namesServer(location))
    throw misconfigured('--from sqlite takes a file, and --from postgres a postgres:// URL');
  const source = from === 'postgres' ? location : resolve(location);
  const anchor = options.anchor === undefined ? undefined : resolve(options.anchor);
  const trees = await withKeys(config, (keys) =>
    moveIn(config, keys, { source, anchor, dryRun, onEvent: sayAlarm }),
  );
  if (options.json) printJson({ dryRun, trees });
  if (dryRun) say(`Trees to move: ${trees}. This was a dry run: nothing has changed.`);
  else say(`Trees moved: ${trees}. The source signs nothing from now on.`);
  if (!dryRun && statePath(config) === undefined) say('Run "cosigner init --join" on each further instance.');
}
