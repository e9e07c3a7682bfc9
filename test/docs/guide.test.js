import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PIN, runGuide } from '../support/guide.js';
import { readPage } from '../support/manual.js';

test('docs/guide.md leads to a public witness whose key and anchor are on the token', async () => {
  const { root, ports, stdout, stderr } = await runGuide(readPage('docs/guide.md'));
  expect(stdout).toMatch(/^ok +anchor .*the token "witness"/m);
  expect(stdout.match(/^— witness\.example\.com\/w1 /gm)).toHaveLength(2);

  const folder = join(root, 'var/lib/cosigner');
  expect(readdirSync(join(folder, 'tokens'))).toHaveLength(1);
  expect(readdirSync(folder).filter((name) => name.endsWith('.pem'))).toEqual(['ml-dsa-44.pem']);
  expect(readdirSync(join(root, 'mnt/second/cosigner'))).toContain('ledger.db');
  expect(stdout + stderr + readFileSync(join(folder, 'config.json'), 'utf8')).not.toContain(PIN);

  const policy = stdout.match(/^witness \S+ \S+ https:\/\/witness\.example\.com$/gm);
  expect(policy).toHaveLength(2);
  const status = async () => (await fetch(`http://127.0.0.1:${ports[7380]}/status.json`)).json();
  await expect.poll(status, { timeout: 60_000 }).toMatchObject({ policy });
  expect((await status()).logs.items).toMatchObject([
    { origin: 'go.sum database tree', status: 'active' },
    { origin: 'trial.example/log', status: 'disabled', size: '1' },
  ]);
}, 300_000);
