// The routes on `adminListen`.

import type { Engine } from '../engine/engine.ts';
import { printable } from '../formats/text.ts';
import type { Reply, Router } from './handler.ts';
import type { Links, Metrics } from './metrics.ts';
import { byName } from './routes.ts';

export function adminRoutes(engine: Engine, metrics: Metrics, links: () => Links): Router {
  async function scrape(): Promise<Reply> {
    const { body, type } = await metrics.render(engine, links());
    return { body, headers: { 'content-type': type } };
  }

  async function ready(): Promise<Reply> {
    const parts = Object.entries(await engine.readiness());
    return {
      status: parts.every(([, trouble]) => trouble === undefined) ? 200 : 503,
      body: parts.map(([part, trouble = 'ok']) => `${part}: ${printable(trouble)}\n`).join(''),
    };
  }

  return byName(
    { name: 'metrics', method: 'GET', run: scrape },
    { name: 'healthz', method: 'GET', run: () => Promise.resolve({ body: 'ok\n' }) },
    { name: 'readyz', method: 'GET', run: ready },
  );
}
