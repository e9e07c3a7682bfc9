import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadConfig } from '../../src/config/load.ts';
import { site } from '../anchor/helpers.js';
import { entry, ORIGIN, tree } from '../engine/helpers.js';
import { outcome } from '../support/engine.js';
import { runPage } from '../support/manual.js';
import { tempDir } from '../support/temp.js';

test('docs/runbook.md brings a witness through every step with its tree, under a new key', async () => {
  const logs = [
    entry(tree(0)),
    { origin: 'go.sum database tree', keys: [tree(0, 'leaf', 'sum.example').vkey] },
  ];
  const w = site({ logs }, join(tempDir(), 'witness'));
  mkdirSync(w.path('monitors'), { recursive: true });
  w.clock.now = Date.now();
  await w.init();
  await w.sign(tree(3));
  const { note } = await w.sign(tree(5), 3n);
  writeFileSync(w.path('monitors/a.checkpoint'), note);
  w.save();

  const { stdout } = await runPage('docs/runbook.md', { dir: w.dir });
  for (const line of [
    `${ORIGIN}: confirmed at size 5`,
    'tree: released at size 0',
    `${ORIGIN}: raised to size 5`,
  ])
    expect(stdout).toContain(line);
  expect(stdout).toMatch(/^go.sum database tree .* disabled$/m);
  expect(JSON.parse(readFileSync(w.path('evidence.json'), 'utf8'))).toHaveProperty('forks');

  const { keys, anchor, retiredKeys } = loadConfig(w.path('config.json'));
  expect([keys.length, retiredKeys.length, w.has('anchor.db')]).toEqual([1, 1, false]);
  Object.assign(w.settings, { keys, anchor });
  w.clock.now = Date.now();
  expect(await outcome(w.sign(tree(6, 'fork'), 5n))).toBe('inconsistent');
  expect(await outcome(w.sign(tree(6), 5n))).toBe('ok');
}, 300_000);
