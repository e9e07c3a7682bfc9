import { expect, test } from 'vitest';
import { runPage } from '../support/manual.js';

test('the commands of the page on verifying run', async () => {
  expect((await runPage('docs/verifying.md')).stdout).toContain('name: sum.golang.org\nid: 033de0ae\n');
});
