// `mirror.issuers`: a root program's list of CAs.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { toSpki } from '../../signers/algorithms.ts';
import { fingerprint, parseVkey } from '../../src/formats/vkey.ts';
import { parseIssuers } from '../../src/mirror/issuers.ts';
import { tempWitness } from '../support/command.js';
import { mirrorClient } from '../support/mirror.js';

const NAME = 'oid/1.3.6.1.4.1.32473.1';
const pemOf = (...keys) =>
  keys
    .map(
      (der) =>
        `-----BEGIN PUBLIC KEY-----\r\n${Buffer.from(der).toString('base64')}\r\n-----END PUBLIC KEY-----\r\n`,
    )
    .join('');
const issuer = (id, der, first) => ({ base_id: id, key_sha256: fingerprint(der), min_log_number: first });
const parse = (json, pem) => parseIssuers(Buffer.from(JSON.stringify(json)), Buffer.from(pem));

test('each CA gives its logs up to number 5, and one that cannot be used is skipped with the reason', () => {
  const [good, absent] = [1, 2].map((byte) => toSpki('ml-dsa-44', Buffer.alloc(1312, byte)));
  const ed25519 = toSpki('ed25519', Buffer.alloc(32, 1));
  const issuers = [
    issuer('32473.1', good, 4),
    issuer('2', absent),
    issuer('3', ed25519),
    issuer('4/../5', good),
    null,
  ];
  const { logs, skipped } = parse({ issuers, mirrors: [issuer('6', good)] }, pemOf(good, ed25519));
  expect(logs.map(({ origin }) => origin)).toEqual([`${NAME}.0.4`, `${NAME}.0.5`]);
  expect(parseVkey(logs[0].keys[0]).name).toBe(NAME);
  expect(skipped).toEqual(
    [/not have its key/, /not ML-DSA-44/, /base_id/, /base_id/].map((cause) => expect.stringMatching(cause)),
  );
  for (const json of [null, [], { issuers: {} }]) expect(() => parse(json, '')).toThrow(/array "issuers"/);
});

test("serve takes a listed CA's uploads, and doctor and the status page show the list", async () => {
  // Like a mirror, a CA signs its log's checkpoints as an ML-DSA cosigner.
  const unsigned = uploadLog(`${NAME}.0.1`, 300);
  const ca = await tempWitness({ name: NAME, logs: [unsigned], args: ['--algorithm', 'ml-dsa-44'] });
  const line = (await ca.run(['cosign'], { input: unsigned.request() })).stdout.split('\n').at(-2);
  const log = {
    ...unsigned,
    request: () => `old 0\n\n${unsigned.tree.checkpoint().split('\n\n')[0]}\n\n${line}\n`,
  };
  const der = toSpki('ml-dsa-44', parseVkey(ca.vkeys[0]).publicKey);

  const { dir, run, serve } = await tempWitness({
    args: ['--mirror', 'tiles'],
    config: { mirror: { storage: 'tiles', issuers: 'cosigners.json' } },
  });
  writeFileSync(join(dir, 'cosigners.json'), JSON.stringify({ issuers: [issuer('32473.1', der, 1)] }));
  expect((await run(['doctor'])).stdout).toMatch(/fail +list .*cosigners\.pem/);
  writeFileSync(join(dir, 'cosigners.pem'), pemOf(der));
  expect((await run(['doctor'])).stdout).toMatch(/ok +list .*cosigners\.json.*5/);

  const { url } = await serve();
  const m = mirrorClient(url);
  await expect.poll(async () => (await m.pend(log)).status, { timeout: 30_000 }).toBe(200);
  expect((await m.upload(log.upload())).status).toBe(200);
  expect((await m.pend(unsigned, 300)).status).toBe(403);
  expect((await m.pend(uploadLog(`${NAME}.0.6`, 1))).status).toBe(404);
  const page = await (await fetch(url)).text();
  for (const part of ['A mirror:', 'never prunes', 'keeps in a file', `${NAME}.0.5`])
    expect(page).toContain(part);
});
