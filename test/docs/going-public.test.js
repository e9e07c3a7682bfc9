import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempWitness } from '../support/command.js';
import { withConfigEdits } from '../support/config-edits.js';
import { codeBlocks, readPage, runMarkdown } from '../support/manual.js';

test('docs/going-public.md makes a running witness follow its list', async () => {
  const page = readPage('docs/going-public.md');
  const witness = await tempWitness();
  const server = await witness.serve();
  writeFileSync(join(witness.dir, 'logs.txt'), codeBlocks(page)[0].code);
  await runMarkdown(withConfigEdits(page), { dir: witness.dir });
  server.child.kill('SIGHUP');
  const status = async () => (await fetch(`${server.url}/status.json?q=go.sum`)).json();
  await expect.poll(status, { timeout: 60_000 }).toMatchObject({
    lists: [{ url: null }],
    logs: { items: [{ origin: 'go.sum database tree', size: null }] },
  });
});
