import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { readPage, runMarkdown } from '../support/manual.js';
import { mirrorClient } from '../support/mirror.js';
import { tempDir } from '../support/temp.js';

test('docs/mirror.md leads from init to a first upload', async () => {
  const [dir, source, log] = [tempDir(), tempDir(), uploadLog('log.example/ca', 600)];
  log.writeTiles(source);
  writeFileSync(join(dir, 'ca.vkey'), log.vkey);
  const ca = createServer(({ url }, response) => {
    const isFile = url !== '/' && existsSync(join(source, url));
    response.writeHead(isFile ? 200 : 404).end(isFile ? readFileSync(join(source, url)) : '');
  });
  await once(ca.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void ca.close());

  const page = readPage('docs/mirror.md').replace('--mirror tiles', '$& --listen 7380');
  const env = { log_url: `http://127.0.0.1:${ca.address().port}` };
  const { stdout, ports } = await runMarkdown(page, { dir, env, ports: [7380] });
  expect(stdout).toContain('all 600 signed entries');
  const mirror = mirrorClient(`http://127.0.0.1:${ports[7380]}`);
  await expect.poll(async () => (await mirror.submit(log.grown(700))).status, { timeout: 60_000 }).toBe(200);
  expect(await (await fetch(mirror.url)).text()).toContain('It never prunes');
});
