// Adds logs to the state from a list or an import. A known origin is never changed.

import { CosignerError, malformed } from '../errors.ts';
import { MAX_LIST_ENTRIES, type ListedLog } from '../formats/log-list.ts';
import { quote } from '../formats/text.ts';
import type { LearntLog } from '../store/store.ts';
import { claimCtKeys, toLog } from '../engine/log.ts';
import type { Logs } from '../engine/logs.ts';
import { retryOnConflict } from '../state/retry.ts';
import type { State } from '../state/state.ts';

/** Matches the base64 of an RFC 6962 key's type and first byte, so that other keys need not be parsed again. */
const CT_KEY = /\+BT/;

/** The journal's entry names this many of the logs that it adds. */
const NAMED_ORIGINS = 20;

/** Decides whether each offered log may be added to the known ones. */
export class LogAdmission {
  readonly #logs: Logs;
  readonly #known: Map<string, Pick<LearntLog, 'keys'> | 'configured'>;
  readonly #ctKeys = new Map<string, string>();

  constructor(logs: Logs, learnt: readonly LearntLog[]) {
    this.#logs = logs;
    this.#known = new Map(learnt.map((log) => [log.origin, log]));
    for (const log of logs.configured()) {
      this.#known.set(log.origin, 'configured');
      claimCtKeys(log, this.#ctKeys);
    }
    for (const log of learnt) if (log.keys.some((key) => CT_KEY.test(key))) this.#refusal(log);
  }

  /** `known` and `rekeyed` change nothing. A refusal is returned with its reason. */
  admit(log: LearntLog): 'new' | 'known' | 'rekeyed' | { refusal: string } {
    const known = this.#known.get(log.origin);
    if (known)
      return known === 'configured' || log.keys.every((key) => known.keys.includes(key))
        ? 'known'
        : 'rekeyed';
    const refusal = this.#refusal(log);
    if (refusal !== undefined) return { refusal };
    this.#known.set(log.origin, log);
    return 'new';
  }

  #refusal(log: LearntLog): string | undefined {
    try {
      if (this.#known.size >= MAX_LIST_ENTRIES && !this.#known.has(log.origin))
        throw malformed(`the state holds ${MAX_LIST_ENTRIES} logs, which is the limit`);
      claimCtKeys(toLog(log, this.#logs.self), this.#ctKeys);
      return undefined;
    } catch (error) {
      if (error instanceof CosignerError) return error.message;
      throw error;
    }
  }
}

/** Finds the logs that a list would add, and why others are skipped. It stores nothing. */
export async function sortList(
  state: Pick<State, 'use'>,
  logs: Pick<Logs, 'wasOwn'>,
  admission: LogAdmission,
  listed: readonly ListedLog[],
  source: string,
): Promise<{ fresh: LearntLog[]; skipped: string[] }> {
  const fresh: LearntLog[] = [];
  let stored: Set<string> | undefined;
  const skipped: string[] = [];
  for (const entry of listed) {
    const log = { ...entry, source };
    const verdict = admission.admit(log);
    if (verdict === 'new') {
      stored ??= new Set((await state.use((store) => store.heads())).map(({ origin }) => origin));
      if (stored.has(log.origin) && (await logs.wasOwn(log.origin)))
        skipped.push(`${quote(log.origin)}: this cosigner has signed it as its own log`);
      else fresh.push(log);
    } else if (verdict === 'rekeyed')
      skipped.push(`${quote(log.origin)}: a list cannot change a known log's keys`);
    else if (verdict !== 'known') skipped.push(`${quote(log.origin)}: ${verdict.refusal}`);
  }
  return { fresh, skipped };
}

export function learnList(
  state: State,
  logs: Logs,
  listed: readonly ListedLog[],
  source: string,
): Promise<{ added: number; skipped: string[] }> {
  return retryOnConflict(async () => {
    const { header } = await state.read(undefined, true);
    const admission = new LogAdmission(logs, await state.use((store) => store.logs()));
    const { fresh, skipped } = await sortList(state, logs, admission, listed, source);
    const detail = {
      source,
      added: fresh.length,
      origins: fresh.slice(0, NAMED_ORIGINS).map(({ origin }) => origin),
    };
    if (fresh.length > 0 && (await state.append(header, [{ kind: 'logs', logs: fresh, detail }])) === false)
      return false;
    return { added: fresh.length, skipped };
  });
}
