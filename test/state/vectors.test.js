import { expect, test } from 'vitest';
import { Policy, verifyCheckpoint } from '../../src/index.ts';
import { tempToken } from '../support/softhsm.js';
import { describeVectors, readVector, vectors } from '../support/vectors.js';
import { expectLogged, latest, rawCopy, removeDatabase, witness } from './helpers.js';

describeVectors("other logs' checkpoints", () => {
  test('are cosigned on a token through the ledger, and outlast a restore and a loss of the state', async () => {
    const requests = vectors('add-checkpoint-request')
      .filter((vector) => vector.expect_status === 200)
      .toSorted((a, b) => a.file.localeCompare(b.file))
      .map(({ file, keys: [vkey] }) => {
        const body = readVector(file).toString();
        const note = body.slice(body.indexOf('\n\n') + 2);
        const [origin, size] = note.split('\n');
        return { file, vkey, body, note, origin, size };
      });
    const lastOfEach = [...new Map(requests.map((request) => [request.origin, request])).values()];
    expect(lastOfEach.map(({ origin }) => origin)).toContain('go.sum database tree');
    const args = ['--algorithm', 'ml-dsa-44', '--pkcs11', tempToken().uri()];
    const w = await witness({ logs: lastOfEach, args });

    function expectCosigned(note, { vkey, origin, size }) {
      for (const ours of w.vkeys) {
        const policy = Policy.parse(`log ${vkey}\nwitness ours ${ours}\nquorum ours\n`);
        expect(verifyCheckpoint(note, policy, { origin }).size).toBe(BigInt(size));
      }
    }
    async function cosign(server, some) {
      for (const request of some) {
        const reply = await server.add(request.body);
        expect(reply.status, request.file).toBe(200);
        expectCosigned(request.note + reply.body, request);
      }
    }

    const putBack = rawCopy(w.place('state'));
    const first = await w.serve();
    await cosign(first, requests.slice(0, 4));
    await first.stop('SIGKILL');
    putBack();

    const second = await w.serve();
    await expectLogged(second, { msg: 'repaired', copy: 'state' });
    await cosign(second, requests.slice(4));
    await second.stop('SIGKILL');
    removeDatabase(w.place('state'));
    await w.must(['state', 'restore']);

    const third = await w.serve();
    for (const request of lastOfEach) {
      expectCosigned((await latest(third, request.origin)).body, request);
      const afresh = await third.add(`old 0\n\n${request.note}`);
      expect(afresh).toMatchObject({ status: 409, body: `${request.size}\n` });
    }
  });
});
