// The Prometheus series that only a mirror has.

import { Counter, Gauge, type Registry } from 'prom-client';
import { printable } from '../formats/text.ts';
import type { Overview } from '../server/overview.ts';
import type { Mirror } from './mirror.ts';
import { probe } from './storage.ts';

/** How many logs get series of their own. */
const MAX_LOGS = 1000;

export function registerMetrics(mirror: Mirror, overview: Overview, registry: Registry): void {
  const named = (name: string, help: string): { name: string; help: string; registers: Registry[] } => ({
    name: `cosigner_mirror_${name}`,
    help,
    registers: [registry],
  });
  new Counter({
    ...named('entries_stored_total', 'Entries that this process has stored.'),
    collect() {
      this.reset();
      this.inc(mirror.stored);
    },
  });
  new Gauge({
    ...named('incomplete_logs', 'Logs that were refused a signature because their copy is not whole.'),
    collect() {
      this.set(mirror.incomplete.size);
    },
  });
  new Gauge({
    ...named('storage_writable', '0 if a small file cannot be written to the storage and read back.'),
    async collect() {
      this.set(
        await probe(mirror.storage).then(
          () => 1,
          () => 0,
        ),
      );
    },
  });
  new Gauge({
    ...named('unsigned_entries', "How far a log's pending checkpoint is ahead of the signed one."),
    labelNames: ['origin'],
    async collect() {
      const logs = (await overview().catch(() => [])).filter(({ pendingSize }) => pendingSize !== undefined);
      this.reset();
      for (const { origin, head, pendingSize = 0n } of logs.slice(0, MAX_LOGS))
        this.set({ origin: printable(origin) }, Math.max(0, Number(pendingSize - (head?.size ?? 0n))));
    },
  });
}
