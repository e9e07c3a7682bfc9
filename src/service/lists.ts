// Polls a config's log lists, and adds the new logs in them to the state.

import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import { isUrl } from '../client/http.ts';
import { readLogList } from '../client/log-list.ts';
import type { Engine } from '../engine/engine.ts';
import { learnList } from './learn-logs.ts';
import { KeyedLock } from '../scheduler/keyed-lock.ts';
import { explain } from '../errors.ts';
import type { LogList } from '../formats/log-list.ts';
import { printable } from '../formats/text.ts';
import { type Config, listsOf, pathIn } from '../config/load.ts';

/** A list that failed is read again after this long, if the period is longer. */
const RETRY_SECONDS = 60;
/** Chrome's draft policy wants its list of CAs read at least daily. */
const ISSUERS_SECONDS = 43_200;

export class ListFollower {
  readonly #engine: Engine;
  readonly #logger: Logger;
  readonly #locks = new KeyedLock();
  #readAt = new Map<string, number>();
  #stop = new AbortController();
  #timer: NodeJS.Timeout | undefined;
  #reading: Promise<unknown> = Promise.resolve();

  constructor(engine: Engine, logger: Logger) {
    this.#engine = engine;
    this.#logger = logger;
  }

  /** For each list, the seconds since it was last read, or since it was first named. */
  ages(): Map<string, number> {
    return new Map([...this.#readAt].map(([list, at]) => [list, (performance.now() - at) / 1000]));
  }

  /** Reads this config's lists now, and from then on by its period. Never rejects. */
  async follow(config: Config): Promise<void> {
    const earlier = this.close();
    const { signal } = (this.#stop = new AbortController());
    setMaxListeners(0, signal);
    const logLists = listsOf(config);
    const period = Math.min(config.logListsEverySeconds, config.mirror?.issuers ? ISSUERS_SECONDS : Infinity);
    this.#readAt = new Map(
      logLists.map(listName).map((name) => [name, this.#readAt.get(name) ?? performance.now()]),
    );
    const reading = Promise.all(logLists.map((list) => this.#read(config, list, signal)));
    this.#reading = Promise.all([earlier, reading]);
    const seconds = (await reading).every(Boolean) ? period : Math.min(period, RETRY_SECONDS);
    if (!signal.aborted) this.#timer = setTimeout(() => void this.follow(config), seconds * 1000);
  }

  async close(): Promise<void> {
    clearTimeout(this.#timer);
    this.#stop.abort();
    await this.#reading;
  }

  async #read(config: Config, location: string, stop: AbortSignal): Promise<boolean> {
    const list = listName(location);
    const { state, logs } = this.#engine;
    try {
      const read = await readListOf(config, location, stop);
      const learnt = await this.#locks.run('', () => learnList(state, logs, read.logs, list));
      const skipped = [...read.skipped, ...learnt.skipped];
      if (skipped.length > 0)
        this.#logger.warn(
          { list, skipped: skipped.length, reasons: skipped.slice(0, 10) },
          'list entries skipped',
        );
      this.#logger[learnt.added > 0 ? 'info' : 'debug'](
        { list, logs: read.logs.length, added: learnt.added },
        'list read',
      );
      if (!stop.aborted) this.#readAt.set(list, performance.now());
      return true;
    } catch (error) {
      if (!stop.aborted) this.#logger.warn({ list, reason: printable(explain(error)) }, 'list not read');
      return false;
    }
  }
}

export async function readListOf(config: Config, location: string, stop: AbortSignal): Promise<LogList> {
  const read =
    location === config.mirror?.issuers ? (await import('../mirror/issuers.ts')).readIssuers : readLogList;
  return read(isUrl(location) ? location : pathIn(config, location), stop);
}

/** Names a list for logs and metrics. A URL's query is left out, because it may hold an access token. */
export function listName(location: string): string {
  return printable(isUrl(location) ? location.replace(/[?#].*/s, '') : location);
}
