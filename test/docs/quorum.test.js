import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { cosigner } from '../support/command.js';
import { leaves } from '../support/engine.js';
import { runPage } from '../support/manual.js';
import { tempDir } from '../support/temp.js';

test('docs/quorum.md signs 70,000 leaves, collects 2 of 3 with one down, proves, and verifies offline', async () => {
  const { dir, stdout, stderr } = await runPage('docs/quorum.md', { ports: [7391, 7392, 7393] });
  const path = (name) => join(dir, 'quorum', name);
  const signers = (name) => readFileSync(path(name), 'utf8').match(/(?<=^— )\w+/gm);
  expect(stderr).toContain('✓ two: 3 of 3, needs 2\n');
  expect(stderr).toMatch(
    /✓ two: 2 of 3, needs 2\n.*✓ w1: signed.*\n.*✓ w2: signed.*\n.*✗ w3: connect ECONNREFUSED/,
  );
  expect(stdout).toContain('✓ two: 2 of 3');
  expect(signers('entry.tlog-proof')).toEqual(['log', 'w1', 'w2']);
  expect(signers('followed')).toEqual(['log', 'w3']);

  // The page's script shares no code with `writeTiles`.
  const log = memoryLog('log.example.com');
  for (const leaf of leaves(70_000, 'entry')) log.append(leaf);
  const ours = tempDir();
  log.writeTiles(ours);
  const tiles = readdirSync(ours, { recursive: true }).filter((name) => /\d{3}$|\.p\/\d+$/.test(name));
  expect(tiles).toHaveLength(277);
  expect(tiles.filter((name) => name.includes('.p')).sort()).toEqual([
    'tile/0/273.p/112',
    'tile/1/001.p/17',
    'tile/2/000.p/1',
  ]);
  expect(
    tiles.filter((name) => !readFileSync(join(ours, name)).equals(readFileSync(path(`log/${name}`)))),
  ).toEqual([]);

  const cwd = tempDir();
  for (const name of ['policy', 'entry', 'entry.tlog-proof']) copyFileSync(path(name), join(cwd, name));
  const verify = () =>
    cosigner(['verify', '--policy', 'policy', '--leaf', 'entry', '--json', 'entry.tlog-proof'], { cwd });
  expect(JSON.parse((await verify()).stdout)).toMatchObject({ size: '70000', index: '54321' });
  writeFileSync(join(cwd, 'entry'), 'entry 54322');
  expect((await verify()).code).toBe(1);
});
