// Collects the Prometheus metrics. Every label is a fixed word, or comes from the config or from a known log.

import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { Engine } from '../engine/engine.ts';
import type { LogState, Overview } from './overview.ts';
import type { Alarm, Step } from '../engine/dependencies.ts';
import { CosignerError } from '../errors.ts';
import { printable } from '../formats/text.ts';
import type { Outcome } from './handler.ts';

/** How many logs get series of their own. */
const MAX_LOGS = 1000;
const BUCKETS = [0.0005, 0.002, 0.01, 0.05, 0.25, 1, 5];
const STATUSES = ['active', 'held', 'disabled', 'removed'] as const;

/** The status of the log lists, bastions and ledger, which the service knows and the engine does not. */
export interface ServiceStatus {
  /** Each list, and the seconds since it was last read, or since the start. */
  readonly lists: ReadonlyMap<string, number>;
  readonly bastions: ReadonlyMap<string, boolean>;
  /** The ledger's place, and whether that is on the state's volume or server. */
  readonly ledger: { readonly place: string; readonly sharesStorage: boolean } | undefined;
}

export class Metrics {
  readonly registry = new Registry();
  readonly #requests = new Counter({
    ...this.#named('requests_total', 'Requests, by route and outcome.'),
    labelNames: ['route', 'status', 'outcome'],
  });
  readonly #signing = new Histogram({
    ...this.#named('sign_seconds', 'The time for one signature, with its wait at the signer.'),
    labelNames: ['algorithm'],
    buckets: BUCKETS,
  });
  readonly #commits = new Histogram({
    ...this.#named('commit_seconds', 'The time until a commit is durable.'),
    buckets: BUCKETS,
  });
  readonly #queue = this.#gauge('queue_depth', 'Requests that wait for the signers or use them.', 'kind');
  readonly #stateUp = this.#gauge(
    'state_readable',
    '0 if the series that come from the state are out of date.',
  );
  readonly #forks = this.#gauge('forks', 'Proven forks in the evidence.');
  readonly #logs = this.#gauge('logs', 'Logs, by status.', 'status');
  readonly #size = this.#gauge('log_size', 'The stored size of a log.', 'origin');
  readonly #success = this.#gauge(
    'log_last_success_timestamp_seconds',
    "The time of a log's last cosignature.",
    'origin',
  );
  readonly #listAge = this.#gauge(
    'list_age_seconds',
    'The time since a list was last read, or since the start.',
    'list',
  );
  readonly #bastion = this.#gauge('bastion_connected', '1 while a bastion is connected.', 'address');
  readonly #repairs = new Counter({
    ...this.#named('repairs_total', 'How often a rolled-back copy was repaired from the other.'),
    labelNames: ['copy'],
  });
  readonly #lastRepair = this.#gauge(
    'last_repair_timestamp_seconds',
    "The time of this process's last repair, or 0.",
  );
  readonly #alarms = new Counter({
    ...this.#named(
      'alarms_total',
      'Logs that the copies disagreed about, and cosignatures that were forgotten.',
    ),
    labelNames: ['kind'],
  });
  readonly #ledger = this.#gauge('ledger_info', '1, with the place of the ledger or "none".', 'place');
  readonly #ledgerUp = this.#gauge('ledger_readable', '0 if there is a ledger and it cannot be read.');
  readonly #ledgerShares = this.#gauge(
    'ledger_shares_storage',
    "1 if the ledger is on the state's volume or server.",
  );

  constructor() {
    for (const copy of ['state', 'ledger']) this.#repairs.inc({ copy }, 0);
    for (const kind of ['conflict', 'forgotten']) this.#alarms.inc({ kind }, 0);
    collectDefaultMetrics({ register: this.registry, eventLoopMonitoringPrecision: 100 });
  }

  count({ route, status, error }: Outcome): void {
    const outcome = error instanceof CosignerError ? error.code : status < 400 ? 'ok' : 'other';
    this.#requests.inc({ route, status, outcome });
  }

  alarm(alarm: Alarm): void {
    if (alarm.kind === 'conflict' || alarm.kind === 'forgotten') this.#alarms.inc({ kind: alarm.kind });
    if (alarm.kind !== 'repair') return;
    this.#repairs.inc({ copy: alarm.copy });
    this.#lastRepair.setToCurrentTime();
  }

  time(step: Step, seconds: number): void {
    if (step === 'commit') this.#commits.observe(seconds);
    else this.#signing.observe({ algorithm: step }, seconds);
  }

  async render(
    engine: Engine,
    overview: Overview,
    { lists, bastions, ledger }: ServiceStatus,
  ): Promise<{ body: string; type: string }> {
    try {
      this.#forks.set(await engine.state.use((store) => store.forks()));
      this.#setLogs(await overview());
      this.#stateUp.set(1);
    } catch {
      this.#stateUp.set(0);
    }
    const readable = engine.state.replicas.ledger?.read().then(
      () => true,
      () => false,
    );
    this.#ledgerUp.set(Number((await readable) ?? true));
    this.#ledger.set({ place: printable(ledger?.place ?? 'none') }, 1);
    this.#ledgerShares.set(Number(ledger?.sharesStorage ?? false));
    for (const [kind, depth] of Object.entries(engine.queue.depth)) this.#queue.set({ kind }, depth);
    this.#listAge.reset();
    for (const [list, age] of lists) this.#listAge.set({ list }, age);
    for (const [address, connected] of bastions) this.#bastion.set({ address }, Number(connected));
    return { body: await this.registry.metrics(), type: this.registry.contentType };
  }

  /** The config's logs come first, then those that were signed last. */
  #setLogs(logs: readonly LogState[]): void {
    for (const status of STATUSES)
      this.#logs.set({ status }, logs.filter((log) => log.status === status).length);
    const rank = ({ source, head }: LogState): number =>
      source === 'config' ? Number.MAX_VALUE : Number(head?.time);
    const served = logs.filter(({ head, status }) => head && (status === 'active' || status === 'held'));
    this.#size.reset();
    this.#success.reset();
    for (const { origin, head } of served.sort((a, b) => rank(b) - rank(a)).slice(0, MAX_LOGS)) {
      const labels = { origin: printable(origin) };
      this.#size.set(labels, Number(head?.size));
      if (head?.time) this.#success.set(labels, Number(head.time));
    }
  }

  #named(name: string, help: string): { name: string; help: string; registers: Registry[] } {
    return { name: `cosigner_${name}`, help, registers: [this.registry] };
  }

  #gauge(name: string, help: string, ...labelNames: string[]): Gauge {
    return new Gauge({ ...this.#named(name, help), labelNames });
  }
}
