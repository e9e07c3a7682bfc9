// What a process does for its anchor between requests: it records each advance within one period, and keeps an eye on
// both copies, so that a restore under an idle process is noticed too.

import type { AnchorSettings } from './options.ts';
import { State } from './state.ts';

/** An idle process looks at both copies this often, and a write that failed is tried again no sooner. */
const WATCH_SECONDS = 10;

export class AnchorTimers {
  readonly #state: State;
  readonly #settings: AnchorSettings;
  readonly #record: () => Promise<void>;
  #recordTimer: NodeJS.Timeout | undefined;
  #watchTimer: NodeJS.Timeout | undefined;
  #isStopped = false;

  /** `record` writes the latest confirmed position to the anchor, unless that has it. */
  constructor(state: State, settings: AnchorSettings, record: () => Promise<void>) {
    this.#state = state;
    this.#settings = settings;
    this.#record = record;
    if (settings.places.length > 0) state.replicas.onAdvance = () => this.#recordIn(settings.everySeconds);
    this.#watch();
  }

  /** Looks a last time at the files that are there now, and records what this process has seen. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#state.replicas.onAdvance = undefined;
    clearTimeout(this.#watchTimer);
    await this.#state.reconcile([]).catch(() => undefined);
    await this.#recordNow();
  }

  #watch(): void {
    const seconds = Math.min(Math.max(this.#settings.everySeconds, 1), WATCH_SECONDS);
    const look = async (): Promise<void> => {
      // A fault here meets the next request too, which reports it.
      await this.#state.reconcile().catch(() => undefined);
      if (!this.#isStopped) this.#watch();
    };
    this.#watchTimer = setTimeout(() => void look(), seconds * 1000).unref();
  }

  #recordIn(seconds: number): void {
    if (!this.#isStopped)
      this.#recordTimer ??= setTimeout(() => void this.#recordNow(), seconds * 1000).unref();
  }

  async #recordNow(): Promise<void> {
    clearTimeout(this.#recordTimer);
    this.#recordTimer = undefined;
    try {
      await this.#record();
    } catch (error) {
      this.#settings.onTrouble?.(error);
      this.#recordIn(Math.max(this.#settings.everySeconds, WATCH_SECONDS));
    }
  }
}
