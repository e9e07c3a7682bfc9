// A program that was written for an earlier release works with the present library.

import { createPrivateKey, createPublicKey, sign } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { describe, expect, test } from 'vitest';
import { fileCluster } from '../postgres/cluster.js';
import { tempDir } from '../support/temp.js';
import { ROOT } from './release.js';
import {
  branch,
  entry,
  fork,
  FORMATS,
  grow,
  kindOf,
  LOG,
  memorySigner,
  NAME,
  NEW,
  OLD,
  OTHER,
  outcome,
  signedTo9,
  Site,
  STOPPED,
  upgrade,
} from './site.js';

const cluster = fileCluster();

const METHODS = 'read commit heads logs evidence forks audit risks onConnect close'.split(' ');

/** This wrapper knows only the methods of format 1. */
const delegating = (inner) =>
  Object.fromEntries(METHODS.filter((name) => inner[name]).map((name) => [name, inner[name].bind(inner)]));

/** This wrapper also builds each change anew, from the fields that format 1 had. */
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
  ['a wrapper with the methods of format 1', delegating],
  ['a wrapper that rebuilds each change', rebuilding],
  ['a Proxy', proxied],
];

/** This wrapper has the two methods that a ledger needs as well. */
const asLedger = (inner) => ({
  ...delegating(inner),
  repair: inner.repair.bind(inner),
  runs: inner.runs.bind(inner),
});

async function using({ library }, options, action) {
  const defaults = { name: NAME, keys: [memorySigner('ed25519', 'seed')], logs: [entry(LOG), entry(OTHER)] };
  const cosigner = await library.createCosigner({ ...defaults, ...options }).catch(async (error) => {
    for (const store of [options.store, options.ledger]) await store?.close();
    throw error;
  });
  try {
    return await action(cosigner);
  } finally {
    await cosigner.close();
  }
}

const inFile = (library, path) => library.sqliteStore(path, { create: true });

/** Each of these makes a place, and gives a function that opens a store on it for a build. */
const STORES = [
  [
    "the release's memoryStore",
    (old) => {
      const store = old.library.memoryStore();
      return () => store;
    },
  ],
  [
    "the release's sqliteStore",
    (old) => {
      const path = join(tempDir(), 'state.db');
      return () => inFile(old.library, path);
    },
  ],
  ...[['no wrapper', (store) => store], ...WRAPPERS].map(([title, wrap]) => [
    `sqliteStore in ${title}`,
    () => {
      const path = join(tempDir(), 'state.db');
      return ({ library }) => wrap(inFile(library, path));
    },
  ]),
  [
    'postgresStore in a wrapper with the methods of format 1',
    async () => {
      const url = await cluster.database();
      return async ({ library }) => delegating(await library.postgresStore(url, { create: true }));
    },
  ],
];

describe.each(FORMATS)('A program was written for format %i.', (format) => {
  const old = OLD[format];

  test.each(
    STORES.flatMap(([title, place]) => [
      [title, 'the release', place, old],
      [title, 'the present build', place, NEW],
    ]),
  )('createCosigner works with %s, on a state that %s began.', async (_, __, place, first) => {
    const storeFor = await place(old);
    const session = async (build, action) => using(build, { store: await storeFor(build) }, action);
    const { note } = await session(first, (cosigner) => cosigner.cosign(grow(0, 5)));

    await session(NEW, async (cosigner) => {
      expect(await cosigner.latest(LOG)).toBe(note);
      const rivals = [grow(5, 9), grow(5, 8)].map((request) => outcome(cosigner.cosign(request)));
      expect(await Promise.all(rivals)).toEqual(['signed', 'conflict']);
      expect(await outcome(cosigner.cosign(branch(5, 9).request(9n)))).toBe('inconsistent');
      await growOther(cosigner, 0);
    });
    expect(await outcome(session(old, (cosigner) => cosigner.cosign(grow(9, 10))))).toBeOneOf(STOPPED);
    await session(NEW, async (cosigner) => {
      await expect(cosigner.cosign(fork(5))).rejects.toMatchObject({ code: 'conflict', size: 9n });
      expect(await outcome(cosigner.cosign(grow(9, 10)))).toBe('signed');
    });
    const store = await storeFor(NEW);
    expect(await store.forks().finally(() => store.close())).toBe(1);
  });

  test('Two cosigners on its store sign one side of each fork.', async () => {
    const store = old.library.memoryStore();
    await using(NEW, { store }, (a) =>
      using(NEW, { store }, async (b) => {
        const results = await Promise.all(
          [a.cosign(grow(0, 9)), b.cosign(branch(5, 9).request())].map(outcome),
        );
        expect(results.sort()).toEqual(['conflict', 'signed']);
        await growOther(a, 0);
        await growOther(b, MANY);
      }),
    );
  });

  test('An anchor halts its store after a restore.', async () => {
    const site = new Site();
    const session = (action) =>
      using(NEW, { store: inFile(old.library, site.path('own.db')), anchor: site.path('anchor.db') }, action);
    await session((cosigner) => cosigner.cosign(grow(0, 5)));
    const putBack = await site.copyState('own.db');
    await session((cosigner) => growOther(cosigner, 0));
    await session((cosigner) => cosigner.cosign(grow(5, 9)));
    await putBack();
    await expect(session((cosigner) => cosigner.cosign(fork(5)))).rejects.toThrow('older than its anchor');
  });
});

/** This is more entries than a program's own store carries. */
const MANY = 20;

async function growOther(cosigner, from) {
  for (let size = from; size < from + MANY; size++) await cosigner.cosign(grow(size, size + 1, OTHER));
}

const KINDS_OF_STORE = {
  "the release's store": (_, path) => inFile(OLD[2].library, path),
  'a wrapper': ({ library }, path) => asLedger(inFile(library, path)),
  'our store': ({ library }, path) => inFile(library, path),
};

describe.each([
  ["the release's store", "the release's store"],
  ['a wrapper', 'a wrapper'],
  ['our store', "the release's store"],
  ["the release's store", 'our store'],
])('The state is %s, and the ledger is %s.', (state, ledger) => {
  async function begun(first) {
    const site = new Site();
    const session = (build, action) => {
      const open = (kind, file) => KINDS_OF_STORE[kind](build, site.path(file));
      const onAlarm = (alarm) => site.alarms.push(alarm);
      return using(
        build,
        { store: open(state, 'state.db'), ledger: open(ledger, 'ledger.db'), onAlarm },
        action,
      );
    };
    await session(first, (cosigner) => cosigner.cosign(grow(0, 5)));
    const expectAt = (size) =>
      session(NEW, async (cosigner) => {
        await expect(cosigner.cosign(fork(3))).rejects.toMatchObject({
          code: 'conflict',
          size: BigInt(size),
        });
        await cosigner.cosign(grow(size, size + 1));
      });
    return { site, session, expectAt };
  }

  test.each([
    ['format 2', OLD[2]],
    ['the present build', NEW],
  ])('Either copy that %s began is repaired, however far it goes back.', async (_, first) => {
    const { site, session, expectAt } = await begun(first);
    const early = { state: await site.copyState('state.db'), ledger: await site.copyState('ledger.db') };
    await session(NEW, (cosigner) => growOther(cosigner, 0));
    let size = 5;
    for (const copy of ['state', 'ledger']) {
      const late = await site.copyState(`${copy}.db`);
      await expectAt(size++);
      await expectAt(size++);
      for (const putBack of [late, early[copy]]) {
        await putBack();
        site.alarms.length = 0;
        await expectAt(size++);
        expect(site.alarms).toMatchObject([{ kind: 'repair', copy }]);
      }
    }
    site.removeState('state.db');
    await expectAt(size);
    await session(NEW, (cosigner) => growOther(cosigner, MANY));
  });

  test('A head that only the state has is dropped once the ledger has gone another way.', async () => {
    const { site, session, expectAt } = await begun(NEW);
    const goBack = await site.copyEverything();
    await session(NEW, (cosigner) => cosigner.cosign(branch(0, 7, OTHER).request()));
    const putStateBack = await site.copyState('state.db');
    await goBack();
    await expectAt(5);
    await putStateBack();
    await expectAt(6);
    await session(NEW, (cosigner) => growOther(cosigner, 0));
  });

  test.each(['state', 'ledger'])(
    'The release refuses an old %s, and does the other copy no harm.',
    async (copy) => {
      const { site, session, expectAt } = await begun(OLD[2]);
      const putBack = await site.copyState(`${copy}.db`);
      await expectAt(5);
      await putBack();
      const signing = async () => session(OLD[2], (cosigner) => cosigner.cosign(grow(0, 1, OTHER)));
      expect(await outcome(signing())).toBeOneOf(STOPPED);
      await expectAt(6);
    },
  );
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
    const { site, backTo5 } = await signedTo9(kindOf('file 1'));
    await upgrade(site);
    expect(site.ledgers()).toHaveLength(1);
    const store = wrap(NEW.library.sqliteStore(site.path('state.db')));
    await using(NEW, { store, keys: [fileSigner(site.path('key.pem'))] }, async (cosigner) => {
      expect(await outcome(cosigner.cosign(fork(5)))).toBe('conflict');
      await cosigner.cosign(grow(9, 11));
      await cosigner.cosign(grow(11, 12));
    });
    await site.ok(NEW, ['history', 'check']);
    expect((await site.ok(NEW, ['history', '--json'])).match(/"kind":"(upgraded|signed)"/g)).toHaveLength(3);
    await backTo5();
    await site.expectAt(12);
  },
);

test.each([
  [1, 'that release', OLD[1]],
  [1, 'the present build', NEW],
  [2, 'that release', OLD[2]],
  [2, 'the present build', NEW],
])(
  'A program with stores of format %i type-checks against the declarations of %s.',
  (format, _, { root }) => {
    const files = ['program.ts', 'ledger-program.ts'].slice(0, format);
    const program = ts.createProgram(
      files.map((file) => fileURLToPath(new URL(file, import.meta.url))),
      {
        module: ts.ModuleKind.NodeNext,
        target: ts.ScriptTarget.ES2023,
        lib: ['lib.es2023.d.ts'],
        strict: true,
        skipLibCheck: true,
        types: ['node'],
        typeRoots: [join(ROOT, 'node_modules/@types')],
        paths: {
          release: [join(OLD[format].root, 'dist/src/index.d.ts')],
          'tlog-cosigner': [join(root, 'dist/src/index.d.ts')],
          'tlog-cosigner/testing': [join(root, 'dist/src/testing.d.ts')],
        },
      },
    );
    const errors = ts.getPreEmitDiagnostics(program);
    expect(errors.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'))).toEqual([]);
  },
);
