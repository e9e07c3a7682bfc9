import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { runPage } from '../support/manual.js';
import { testEngine } from '../support/engine.js';

test('docs/own-logs.md signs a log that a witness accepts, and a subtree, and refuses a fork', async () => {
  const { dir, stdout } = await runPage('docs/own-logs.md', { ports: [7381] });
  const file = (name) => readFileSync(join(dir, 'log', name), 'utf8');
  const origin = 'log.example.com/2027';
  const log = memoryLog(origin).append('first', 'second');
  const proof = Buffer.from(log.hash(1n, 2n)).toString('base64');

  for (const vkey of file('vkeys').trimEnd().split('\n')) {
    const witness = await testEngine({ logs: [{ origin, vkey }] });
    await witness.addCheckpoint(`old 0\n\n${file('checkpoint.1')}`);
    expect(await witness.addCheckpoint(`old 1\n${proof}\n\n${file('checkpoint.2')}`)).toMatchObject({
      size: 2n,
    });
  }
  expect(stdout).toMatch(new RegExp(`\\n422\\n— ${origin} \\S{3244}\\n$`));
});
