// A program that was written for release 1.0.0 works with the present library.

import { createPrivateKey, createPublicKey, sign } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { fileCluster } from '../postgres/cluster.js';
import { tempDir } from '../support/temp.js';
import { ROOT } from './release.js';
import {
  branch,
  entry,
  fork,
  grow,
  LOG,
  memorySigner,
  NAME,
  NEW,
  OLD,
  outcome,
  signedTo9,
  upgrade,
} from './site.js';

const cluster = fileCluster();

const METHODS = 'read commit heads logs evidence forks audit risks onConnect close'.split(' ');

/** This wrapper knows only the methods of 1.0.0. */
const delegating = (inner) =>
  Object.fromEntries(METHODS.filter((name) => inner[name]).map((name) => [name, inner[name].bind(inner)]));

/** This wrapper also builds each change anew, from the fields that 1.0.0 had. */
const rebuilding = (inner) => ({
  ...delegating(inner),
  commit: ({ basis, writer, identity, revisions, heads, logs, evidence }) =>
    inner.commit({ basis, writer, identity, revisions, heads, logs, evidence }),
});

/** This wrapper passes on whatever it is asked for. */
const proxied = (inner) =>
  new Proxy(inner, {
    get: (target, name) => (typeof target[name] === 'function' ? target[name].bind(target) : target[name]),
  });

const WRAPPERS = [
  ['a wrapper with the methods of 1.0.0', delegating],
  ['a wrapper that rebuilds each change', rebuilding],
  ['a Proxy', proxied],
];

async function using({ library }, store, signer, action) {
  const cosigner = await library.createCosigner({ name: NAME, keys: [signer], store, logs: [entry(LOG)] });
  try {
    return await action(cosigner);
  } finally {
    await cosigner.close();
  }
}

/** Each of these makes a place, and gives a function that opens a store on it for either build. */
const STORES = [
  [
    'the memoryStore of 1.0.0',
    () => {
      const store = OLD.library.memoryStore();
      return () => store;
    },
  ],
  [
    'the sqliteStore of 1.0.0',
    () => {
      const path = join(tempDir(), 'state.db');
      return () => OLD.library.sqliteStore(path, { create: true });
    },
  ],
  ...[['no wrapper', (store) => store], ...WRAPPERS].map(([title, wrap]) => [
    `sqliteStore in ${title}`,
    () => {
      const path = join(tempDir(), 'state.db');
      return ({ library }) => wrap(library.sqliteStore(path, { create: true }));
    },
  ]),
  [
    'postgresStore in a wrapper with the methods of 1.0.0',
    async () => {
      const url = await cluster.database();
      return async ({ library }) => delegating(await library.postgresStore(url, { create: true }));
    },
  ],
];

test.each(
  STORES.flatMap(([title, place]) => [
    [title, '1.0.0', place, OLD],
    [title, 'the present build', place, NEW],
  ]),
)('createCosigner works with %s, on a state that %s began.', async (_, __, place, first) => {
  const storeFor = await place();
  const session = async (build, action) =>
    using(build, await storeFor(build), memorySigner('ed25519', 'seed'), action);
  const { note } = await session(first, (cosigner) => cosigner.cosign(grow(0, 5)));

  await session(NEW, async (cosigner) => {
    expect(await cosigner.latest(LOG)).toBe(note);
    const rivals = [grow(5, 9), grow(5, 8)].map((request) => outcome(cosigner.cosign(request)));
    expect(await Promise.all(rivals)).toEqual(['signed', 'conflict']);
    expect(await outcome(cosigner.cosign(branch(5, 9).request(9n)))).toBe('inconsistent');
  });
  await session(NEW, async (cosigner) => {
    await expect(cosigner.cosign(fork(5))).rejects.toMatchObject({ code: 'conflict', size: 9n });
    expect(await outcome(cosigner.cosign(grow(9, 10)))).toBe('signed');
  });
  const store = await storeFor(NEW);
  expect(await store.forks().finally(() => store.close())).toBe(1);
});

function fileSigner(path) {
  const privateKey = createPrivateKey(readFileSync(path));
  return {
    algorithm: 'ed25519',
    publicKey: createPublicKey(privateKey).export({ format: 'der', type: 'spki' }).subarray(-32),
    sign: async (message) => sign(null, message, privateKey),
    close: async () => {},
  };
}

test.each(WRAPPERS)(
  'createCosigner works with %s on a state that the command has given a ledger.',
  async (_, wrap) => {
    const { site, backTo5 } = await signedTo9();
    await upgrade(site);
    expect(site.ledgers()).toHaveLength(1);
    const store = wrap(NEW.library.sqliteStore(site.path('state.db')));
    await using(NEW, store, fileSigner(site.path('key.pem')), async (cosigner) => {
      expect(await outcome(cosigner.cosign(fork(5)))).toBe('conflict');
      await cosigner.cosign(grow(9, 11));
      await cosigner.cosign(grow(11, 12));
    });
    // The next start from the config brings the ledger up to what the program signed.
    await site.ok(NEW, ['init']);
    await backTo5();
    await site.expectAt(12);
  },
);

test.each([
  ['1.0.0', OLD],
  ['the present build', NEW],
])('A program with stores of its own type-checks against the declarations of %s.', (_, { root }) => {
  const program = ts.createProgram([fileURLToPath(new URL('program.ts', import.meta.url))], {
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ES2023,
    lib: ['lib.es2023.d.ts'],
    strict: true,
    skipLibCheck: true,
    types: ['node'],
    typeRoots: [join(ROOT, 'node_modules/@types')],
    paths: {
      'release-1.0.0': [join(OLD.root, 'dist/src/index.d.ts')],
      'tlog-cosigner': [join(root, 'dist/src/index.d.ts')],
      'tlog-cosigner/testing': [join(root, 'dist/src/testing.d.ts')],
    },
  });
  const errors = ts.getPreEmitDiagnostics(program);
  expect(errors.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'))).toEqual([]);
});
