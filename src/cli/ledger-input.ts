// Parses, saves and reports the ledger setting, for the commands that choose a ledger.

import { dirname, isAbsolute, relative, resolve } from 'node:path';
import { isUrl } from '../client/http.ts';
import { editConfig } from '../config/edit.ts';
import { checkLedgerPlace, type Config, statePath } from '../config/load.ts';
import { misconfigured, within } from '../errors.ts';
import { describePlace, ledgerAdvice } from '../service/ledger-place.ts';
import { hasPassword, namesServer } from '../store/postgres/url.ts';
import { say } from './io.ts';

export function ledgerSetting(configFile: string, argument: string): string {
  if (namesServer(argument) && hasPassword(argument))
    throw misconfigured(
      'the ledger\'s URL has a password, which would be written to the config. Use "ledgerPasswordFile" or PGPASSWORD',
    );
  if (argument === 'none' || namesServer(argument)) return argument;
  const path = placeSetting(configFile, argument);
  return path === 'none' ? './none' : path;
}

/** A path on the command line is relative to the current folder, and one in a config to the config's. */
export function placeSetting(configFile: string, argument: string): string {
  if (argument === '' || isUrl(argument) || isAbsolute(argument) || argument.startsWith('~/'))
    return argument;
  return relative(dirname(resolve(configFile)), resolve(argument)) || '.';
}

/** Returns the config with its ledger setting replaced by `ledger`, if that is given. */
export function withLedger(config: Config, ledger: string | undefined): Config {
  if (ledger === undefined) return config;
  within('the ledger', () => checkLedgerPlace(config, ledger), 'config');
  return { ...config, ledger };
}

export function saveLedger(config: Config, ledger: string): void {
  editConfig(config, [{ key: 'ledger', set: ledger }]);
  const others = statePath(config) === undefined ? 'Give every other instance the same. ' : '';
  say(
    `Set "ledger" in ${config.file}. ${others}A running "cosigner serve" answers 503 until it is restarted.`,
  );
}

export function sayLedger(config: Config, place: string | undefined): void {
  const advice = ledgerAdvice(config, place);
  if (place !== undefined) say(`The ledger is ${describePlace(place)}. Never back it up or restore it.`);
  if (advice !== undefined) say(`About the ledger: ${advice}.`);
}
