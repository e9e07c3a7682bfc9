import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/manual.js';

test('the build imports no .ts file, which would fail only when that line runs', () => {
  const dist = join(ROOT, 'dist');
  const files = readdirSync(dist, { recursive: true }).filter((file) => file.endsWith('.js'));
  expect(files).toContain(join('src', 'cli', 'serve.js'));
  const stale = (file) => /import\(['"][^'"]*\.ts['"]\)/.test(readFileSync(join(dist, file), 'utf8'));
  expect(files.filter(stale)).toEqual([]);
});
