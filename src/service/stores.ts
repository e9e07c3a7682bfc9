// Opens the store at a place, which is the absolute path of a SQLite file or a postgres:// URL.

import { isUtf8 } from 'node:buffer';
import { existsSync } from 'node:fs';
import { normalizeSaved } from '../../signers/saved-text.ts';
import { type Config, pathIn } from '../config/load.ts';
import { misconfigured, within } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { NoTables } from '../store/postgres/schema.ts';
import { inPostgres } from '../store/postgres/store.ts';
import { hasPassword, isPostgresUrl, withPassword } from '../store/postgres/url.ts';
import { inSqlite } from '../store/sqlite.ts';
import type { JournalStore } from '../store/store.ts';

/**
 * Adds the password from the config's password file to a URL. A URL that has its own, as an import's source may, keeps
 * it.
 */
export function withPasswordFile(
  config: Config,
  key: 'statePasswordFile' | 'ledgerPasswordFile',
  place: string,
): string {
  const file = config[key];
  if (file === undefined || !isPostgresUrl(place) || hasPassword(place)) return place;
  const bytes = normalizeSaved(
    within(`${config.file}: ${key}`, () => readFileUpTo(pathIn(config, file), 4096), 'config'),
  );
  if (!isUtf8(bytes)) throw misconfigured(`${config.file}: ${key}: not valid UTF-8. Save it as UTF-8`);
  const password = bytes.toString().replace(/\n\s*$/, '');
  if (password === '') throw misconfigured(`${config.file}: ${key}: the file is empty`);
  return withPassword(place, password);
}

export async function openStore(place: string, create = false): Promise<JournalStore> {
  return isPostgresUrl(place) ? inPostgres(place, create) : inSqlite(place, create);
}

/** Returns undefined if there is no store at that place. It creates no file, and no tables in PostgreSQL. */
export async function findStore(place: string): Promise<JournalStore | undefined> {
  const isFile = !isPostgresUrl(place);
  if (isFile && !existsSync(place)) return undefined;
  try {
    // A crash during creation leaves a blank file, so an existing file is opened with `create`.
    return await openStore(place, isFile);
  } catch (error) {
    if (error instanceof NoTables) return undefined;
    throw error;
  }
}
