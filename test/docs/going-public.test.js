import { expect, test } from 'vitest';
import { runPage } from '../support/manual.js';

test('docs/going-public.md serves a log from a list', async () => {
  const { ports } = await runPage('docs/going-public.md', { ports: [7380] });
  const logs = async () =>
    (await (await fetch(`http://127.0.0.1:${ports[7380]}/status.json`)).json()).logs.items;
  await expect
    .poll(logs, { timeout: 60_000 })
    .toMatchObject([{ origin: 'go.sum database tree', size: null }]);
});
