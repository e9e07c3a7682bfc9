// A witness that is not a mirror loads none of the mirror's code.

import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { tempWitness } from '../support/command.js';

const dataUrl = (code) => `data:text/javascript,${encodeURIComponent(code)}`;
const GATE = `export function load(url, context, next) {
  if (/src\\/mirror\\/|aws4fetch/.test(url)) throw new Error("this loads the mirror");
  return next(url, context);
}`;
const env = {
  NODE_OPTIONS: `--import=${dataUrl(`import { register } from "node:module"; register("${dataUrl(GATE)}");`)}`,
};

test('init, cosign, doctor and serve work while the mirror and aws4fetch cannot be loaded', async () => {
  const log = memoryLog('log.example/a').append('a');
  const config = { adminListen: '127.0.0.1:0' };
  const { run, serve, configure } = await tempWitness({
    logs: [log],
    args: ['--algorithm', 'ed25519'],
    config,
    env,
  });
  expect((await run(['cosign'], { input: log.request() })).code).toBe(0);
  expect(await run(['doctor'])).toMatchObject({ code: 0 });
  const { url, listening, add } = await serve();
  expect((await add(log.append('b').request(1n))).status).toBe(200);
  for (const page of [url, `${listening.adminUrl}/metrics`, `${listening.adminUrl}/readyz`])
    expect((await fetch(page)).status).toBe(200);

  configure({ mirror: { storage: 'tiles' } });
  expect((await run(['cosign'], { input: log.request(2n) })).stderr).toContain('this loads the mirror');
});
