// A mirror whose ML-DSA key is on a Kryoptic token, through the built command.

import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { verifySubtreeSignature } from '../../src/verify.ts';
import { verifyAll } from '../cli/helpers.js';
import { tempWitness } from '../support/command.js';
import { mirrorClient } from '../support/mirror.js';
import { kryopticToken } from './kryoptic.js';

test('a mirror with its key on Kryoptic signs an upload and a subtree, and goes on after a restart', async () => {
  const first = uploadLog('log.example/ca', 600);
  const args = ['--mirror', 'tiles', '--pkcs11-ml-dsa', kryopticToken().uri()];
  const { dir, vkeys, settings, serve } = await tempWitness({ logs: [first], args });
  expect(settings().keys).toMatchObject([{ backend: 'pkcs11', algorithm: 'ml-dsa-44' }]);
  expect(readdirSync(dir).filter((name) => name.endsWith('.pem'))).toEqual([]);

  for (const log of [first, first.grown(1000)]) {
    const server = await serve();
    const mirror = mirrorClient(server.url);
    const upload = await mirror.submit(log);
    expect(upload.status, upload.body).toBe(200);
    const note = log.tree.checkpoint() + upload.body;
    verifyAll(note, vkeys);
    await mirror.expectServed(log);

    const subtree = { start: 512n, end: 600n, hash: log.tree.hash(512n, 600n) };
    const reply = await mirror.post('sign-subtree', log.tree.subtreeRequest(512n, 600n, note));
    expect(reply.status, reply.body).toBe(200);
    verifySubtreeSignature(reply.body, { vkey: vkeys[0], origin: log.origin, subtree });
    expect((await server.stop()).code, server.output.stderr).toBe(0);
  }
});
