// Finding the log that a request is for: in the config first, and then among those that the state has learnt.

import { CosignerError, malformed, within } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import { quote } from '../formats/text.ts';
import type { LogName } from '../state/head.ts';
import type { State } from '../state/state.ts';
import type { Identity, LearntLog } from '../store/store.ts';
import { claimCtKeys, isOwnNote, type Log, type LogEntry, type Self, toLog } from './log.ts';

export type OwnLog = Log & { readonly own: true };

/** Anyone on the network is `public`. The command, the library and the Unix socket are `local`. */
export type Caller = 'public' | 'local';

export class Logs {
  readonly self: Self;
  readonly #state: State | undefined;
  #configured = new Map<string, Log>();
  #ctKeys = new Map<string, string>();
  /** A learnt log's entry never changes, so it is cached after its first request. */
  readonly #learnt = new Map<string, Log>();

  constructor(self: Self, entries: readonly LogEntry[], state?: State) {
    this.self = self;
    this.#state = state;
    this.configure(entries);
  }

  /** Replaces the configured logs, or throws and keeps the old ones. */
  configure(entries: readonly LogEntry[]): void {
    const logs = new Map<string, Log>();
    const ctKeys = new Map<string, string>();
    entries.forEach((entry, index) => {
      const admit = (): void => {
        const log = toLog(entry, this.self);
        if (logs.has(log.origin))
          throw malformed(`${quote(log.origin)} is listed twice. Give one entry all its keys`);
        claimCtKeys(log, ctKeys);
        logs.set(log.origin, log);
      };
      within(`logs[${index}]`, admit, 'config');
    });
    this.#configured = logs;
    this.#ctKeys = ctKeys;
    this.#learnt.clear();
  }

  configured(): Log[] {
    return [...this.#configured.values()];
  }

  async get(origin: string): Promise<Log | undefined> {
    const configured = this.#configured.get(origin);
    if (configured || !this.#state) return configured;
    const cached = this.#learnt.get(origin);
    const seen = this.#state.replicas.confirmed?.identity;
    if (cached && seen && !cached.disabled && !seen.disabledLogs?.[cached.hash]) return cached;
    // The read shows what the operator has enabled, and brings back any logs that a restored state has lost.
    const { disabledLogs } = (await this.#state.read(undefined, !cached)).header.identity;
    const learnt = cached ?? (await this.#load(this.#state, origin));
    const disabled = learnt && (learnt.keys.length === 0 || (disabledLogs?.[learnt.hash] ?? learnt.disabled));
    return this.#configured.get(origin) ?? (learnt && { ...learnt, disabled: disabled === true });
  }

  /** `get` reads nothing for a log that it has served, so the request's own read shows whether that is disabled now. */
  checkEnabled({ origin, hash }: LogName, { disabledLogs }: Identity): void {
    if (origin !== undefined && disabledLogs?.[hash] && !this.#configured.has(origin))
      throw notServed(origin, 'disabled');
  }

  async #load(state: State, origin: string): Promise<Log | undefined> {
    const [entry] = await state.use((store) => store.logs(originHash(origin)));
    if (entry?.origin === origin && !(await this.wasOwn(origin)) && !this.#learnt.has(origin))
      this.#learnt.set(origin, this.#prepare(entry));
    return this.#learnt.get(origin);
  }

  /** Whether we have signed this origin as our own log. No list may then give it keys, or a stranger could grow it. */
  async wasOwn(origin: string): Promise<boolean> {
    const view = await this.#state?.readUnchecked({ origin, hash: originHash(origin) });
    return isOwnNote(view?.head?.note, this.self);
  }

  findOwn(origin: string): OwnLog {
    const log = this.#configured.get(origin);
    if (log?.own) return { ...usable(origin, log), own: true };
    throw new CosignerError('unknown-log', `${quote(origin)} is not an own log of this cosigner`);
  }

  /** Throws unless the log is served. A public caller is told that an own log is not known. */
  async find(origin: string, caller: Caller): Promise<Log> {
    const log = await this.get(origin);
    return usable(origin, log?.own && caller === 'public' ? undefined : log);
  }

  /** Our keys or the config may have changed since the log was learnt. If the rules now refuse it, it is disabled. */
  #prepare(entry: LearntLog): Log {
    try {
      // A log that was imported as disabled may be enabled later, so it must pass every rule.
      const log = toLog({ ...entry, disabled: false }, this.self);
      claimCtKeys(log, this.#ctKeys);
      return { ...log, disabled: entry.disabled ?? false };
    } catch (error) {
      if (!(error instanceof CosignerError)) throw error;
      const { origin } = entry;
      return { origin, hash: originHash(origin), keys: [], qpd: undefined, disabled: true, own: false };
    }
  }
}

function usable(origin: string, log: Log | undefined): Log {
  if (log && !log.disabled) return log;
  throw notServed(origin, log ? 'disabled' : 'not known');
}

function notServed(origin: string, reason: string): CosignerError {
  return new CosignerError('unknown-log', `the log ${quote(origin)} is ${reason} here`);
}
