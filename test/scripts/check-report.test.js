import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempDir } from '../support/temp.js';

test.each([
  [['passed'], 0],
  [['passed', 'skipped'], 1],
  [['passed', 'todo'], 1],
  [['passed', 'failed'], 1],
  [[], 1],
])('a test report of %j exits with %i', (statuses, code) => {
  const report = join(tempDir(), 'report.json');
  const assertionResults = statuses.map((status) => ({ status, fullName: 'a test' }));
  writeFileSync(report, JSON.stringify({ testResults: [{ assertionResults }] }));
  expect(spawnSync(process.execPath, ['scripts/check-report.js', report]).status).toBe(code);
});
