// Serves /metrics, /healthz and /readyz on the `adminListen` address.

import type { Engine } from '../engine/engine.ts';
import { printable } from '../formats/text.ts';
import type { Reply, Router } from './handler.ts';
import type { Metrics, ServiceStatus } from './metrics.ts';
import type { Overview } from './overview.ts';
import { readiness, type Readiness } from './readiness.ts';
import { byName } from './routes.ts';

export function adminRoutes(
  engine: Engine,
  overview: Overview,
  metrics: Metrics,
  serviceStatus: () => ServiceStatus,
  probeStorage?: () => Promise<void>,
): Router {
  let probing: Promise<Readiness> | undefined;

  async function scrape(): Promise<Reply> {
    const { body, type } = await metrics.render(engine, overview, serviceStatus());
    return { body, headers: { 'content-type': type } };
  }

  async function ready(): Promise<Reply> {
    // Each probe costs a signature for every key, so requests that overlap share one.
    probing ??= readiness(engine, overview, probeStorage).finally(() => (probing = undefined));
    const checks = Object.entries(await probing);
    return {
      status: checks.every(([, trouble]) => trouble === undefined) ? 200 : 503,
      body: checks.map(([name, trouble = 'ok']) => `${name}: ${printable(trouble)}\n`).join(''),
    };
  }

  return byName(
    { name: 'metrics', method: 'GET', run: scrape },
    { name: 'healthz', method: 'GET', run: () => Promise.resolve({ body: 'ok\n' }) },
    { name: 'readyz', method: 'GET', run: ready },
  );
}
