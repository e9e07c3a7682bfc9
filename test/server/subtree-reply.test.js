// Which form of a sign-subtree reply each caller gets.

import { writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { createCosigner, memoryStore, openCosigner } from '../../src/index.ts';
import { examineSubtreeReply } from '../../src/operations/doctor/subtrees.ts';
import { listen } from '../../src/server/listen.ts';
import { memorySigner } from '../../src/testing.ts';
import { expectSubtree, NAME, tree } from '../engine/helpers.js';
import { post, tempWitness } from '../support/command.js';

const log = tree(14);
const FORMS = { bare: /^[A-Za-z0-9+/]{3227}=\n$/, lines: /^(— \S+ \S+\n)+$/ };
const request = (...lines) =>
  log.subtreeRequest(8n, 13n, log.checkpoint().replace(/— .*\n$/, lines.join('')));
const linesOf = (text) => text.match(/^— .*\n/gm);

function expectReply(reply, form, vkey) {
  expect(reply).toMatch(FORMS[form]);
  expectSubtree(reply, vkey, log, 8n, 13n);
}

async function ask(handler, body) {
  const { url, close } = await listen(handler, { host: '127.0.0.1', port: 0 });
  onTestFinished(close);
  return (await post(`${url}/sign-subtree`, body)).body;
}

test('the handler is bare only if asked, and only for one line, whose key then signs', async () => {
  const keys = [memorySigner('ed25519'), memorySigner('ml-dsa-44', 'a'), memorySigner('ml-dsa-44', 'b')];
  const cosigner = await createCosigner({
    name: NAME,
    keys,
    store: memoryStore(),
    logs: [{ keys: [log.vkey] }],
  });
  const [ed, first, second] = linesOf((await cosigner.cosign(log.request())).signatures);
  for (const [subtreeReply, lines, form, signer] of [
    ['bare', [first], 'bare', 1],
    ['bare', [second], 'bare', 2],
    ['bare', [ed], 'bare', 1],
    ['bare', [ed, second], 'lines', 2],
    ['bare', [...linesOf(log.checkpoint()), first], 'lines', 1],
    ['lines', [first], 'lines', 1],
    [undefined, [first], 'lines', 1],
  ])
    expectReply(
      await ask(cosigner.handler({ subtreeReply }), request(...lines)),
      form,
      cosigner.vkeys[signer],
    );
  expect(() => cosigner.handler({ subtreeReply: 'line' })).toThrow('must be "bare" or "lines"');
});

test('init writes "bare", and a config without the key keeps getting lines', async () => {
  const { file, run, settings, vkeys } = await tempWitness({ logs: [log] });
  const input = request(linesOf((await run(['cosign'], { input: log.request() })).stdout).at(-1));
  for (const form of ['bare', 'lines']) {
    expectReply((await run(['sign-subtree'], { input })).stdout, form, vkeys[1]);
    const cosigner = await openCosigner(file);
    expectReply(await ask(cosigner.handler(), input), form, vkeys[1]);
    expectReply(await ask(cosigner.handler({ subtreeReply: 'lines' }), input), 'lines', vkeys[1]);
    expectReply(await cosigner.signSubtree(input), 'lines', vkeys[1]);
    await cosigner.close();
    writeFileSync(file, JSON.stringify({ ...settings(), subtreeReply: undefined }));
  }
  expect((await run(['doctor'])).stdout).toMatch(/^warn +subtrees .*"subtreeReply" to "bare"/m);
});

test.each([
  ['ml-dsa-44', 'bare', ['ok']],
  ['ml-dsa-44', 'lines', ['ok']],
  ['ed25519', undefined, []],
])('doctor does not warn with %s and %s', (algorithm, subtreeReply, statuses) => {
  const findings = examineSubtreeReply({ keys: [{ algorithm }], subtreeReply });
  expect(findings.map(({ status }) => status)).toEqual(statuses);
});
