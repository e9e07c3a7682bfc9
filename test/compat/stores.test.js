// Our own stores keep the methods of the released `Store`, before they have a journal and after.

import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { originHash } from '../../src/formats/checkpoint.ts';
import { createCosigner, memoryStore, sqliteStore } from '../../src/index.ts';
import { memoryLog, memorySigner } from '../../src/testing.ts';
import { put, storeContract } from '../support/store-contract.js';
import { tempDir } from '../support/temp.js';

const STORES = [
  ['memoryStore', memoryStore],
  ['sqliteStore', () => sqliteStore(join(tempDir(), 'state.db'), { create: true })],
];

for (const [title, open] of STORES) storeContract(title, open);

describe.each(STORES)('%s with a journal', (_, open) => {
  /** A cosigner has signed size 2 of the log, which has since grown to size 3. */
  async function signed() {
    const [store, log] = [open(), memoryLog('log.example').append('a', 'b')];
    const logs = [{ origin: log.origin, keys: [log.vkey] }];
    const cosigner = await createCosigner({
      name: 'w.example',
      keys: [memorySigner('ed25519')],
      store,
      logs,
    });
    onTestFinished(() => cosigner.close());
    const { note } = await cosigner.cosign(log.request());
    return { store, cosigner, note, log: log.append('c'), ...(await store.read(originHash(log.origin))) };
  }

  test('shows what the cosigner has signed', async () => {
    const { store, note, header, head } = await signed();
    expect(header).toMatchObject({ identity: { name: 'w.example', formerIds: [] }, revisions: 1 });
    expect(header.identity.halt).toBeUndefined();
    expect(head).toMatchObject({ origin: 'log.example', size: 2n, revision: 1, note });
    expect(await store.heads()).toEqual([{ ...head, note: undefined }]);
    expect(await store.audit()).toMatchObject({ header: { progress: header.progress }, revisions: 1 });
  });

  test("takes a program's head at the next revision only, and never a smaller tree", async () => {
    const { store, cosigner, log, header, head } = await signed();
    const next = { ...head, size: 3n, root: log.hash(), note: undefined };
    expect(await store.commit(put(header, next))).toBeUndefined();
    const after = await store.commit(put(header, { ...next, revision: 2 }));
    expect(after.revisions).toBe(2);
    await expect(store.commit(put(after, { ...head, revision: 3 }))).rejects.toThrow(/back to 2/);
    await expect(cosigner.cosign(log.request(2n))).rejects.toMatchObject({ code: 'conflict', size: 3n });
  });

  test("takes a program's learnt log", async () => {
    const { store, cosigner, header } = await signed();
    const log = memoryLog('learnt.example').append('a');
    await store.commit({
      ...put(header),
      logs: [{ origin: log.origin, keys: [log.vkey], source: 'program' }],
    });
    expect((await cosigner.cosign(log.request())).size).toBe(1n);
  });

  test("takes a program's halt, which an earlier basis cannot lift", async () => {
    const { store, cosigner, log, header } = await signed();
    const edit = (basis, fields) => {
      const identity = { ...basis.identity, revision: basis.identity.revision + 1, ...fields };
      return store.commit({ ...put(basis), identity });
    };
    const halted = await edit(header, { halt: 'the program said so' });
    expect(await edit(header, { disabledLogs: {} })).toBeUndefined();
    await edit(halted, { disabledLogs: {} });
    await expect(cosigner.cosign(log.request(2n))).rejects.toThrow('signs nothing: the program said so');
  });
});
