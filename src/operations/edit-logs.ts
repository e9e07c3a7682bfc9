// Adds, disables and enables logs in the state and its ledger, where every running instance sees it at once.

import type { Logs } from '../engine/logs.ts';
import { misconfigured } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import type { ListedLog } from '../formats/log-list.ts';
import { quote } from '../formats/text.ts';
import { encodeVkey, fingerprint, parseLogKey } from '../formats/vkey.ts';
import { learnList } from '../service/learn-logs.ts';
import type { State } from '../state/state.ts';
import type { Identity } from '../store/store.ts';

/** Gives false if the log was known already, with this key and this budget. */
export async function addLog(state: State, logs: Logs, log: ListedLog): Promise<boolean> {
  const { origin, qpd } = log;
  const keys = log.keys.map(parseLogKey);
  const { identity } = (await state.read()).header;
  if (keys.some(({ publicKey }) => identity.keys[fingerprint(publicKey)]))
    throw misconfigured("this is one of this cosigner's own keys, where the log's belongs");
  const known = await logs.get(origin);
  if (!known) {
    const { added, skipped } = await learnList(state, logs, [log], 'logs add');
    if (skipped[0] !== undefined) throw misconfigured(skipped[0]);
    return added > 0;
  }
  const hasKeys = keys.every((key) => known.keys.map(encodeVkey).includes(encodeVkey(key)));
  if (hasKeys && (qpd === undefined || qpd === known.qpd)) return false;
  const remedy = isConfigured(logs, origin)
    ? 'Its entry in the config\'s "logs" overrides this command, so change that'
    : 'To change it, give it an entry in the config\'s "logs", which overrides the state';
  throw misconfigured(
    `${quote(origin)} is known already, with another ${hasKeys ? 'qpd' : 'key'}. ${remedy}`,
  );
}

/** The log's stored tree stays, so enabling it again can never allow a fork. */
export async function setDisabled(
  state: State,
  logs: Logs,
  origin: string,
  disabled: boolean,
): Promise<void> {
  if (!(await logs.get(origin)))
    throw misconfigured(`the log ${quote(origin)} is not known here. See "cosigner logs"`);
  const edit = (identity: Identity): Identity => ({
    ...identity,
    disabledLogs: { ...identity.disabledLogs, [originHash(origin)]: disabled },
  });
  await state.amend('logs', edit, { origin, disabled });
}

export function isConfigured(logs: Logs, origin: string): boolean {
  return logs.configured().some((log) => log.origin === origin);
}
