// A site with a ledger and a file anchor, and the means to take either copy back.

import { resolve } from 'node:path';
import { expect } from 'vitest';
import { inSqlite } from '../../src/store/sqlite.ts';
import { tree } from '../engine/helpers.js';
import { rawCopy } from '../state/helpers.js';
import { outcome } from '../support/engine.js';
import { FORK, site } from '../support/site.js';

/** It has cosigned size 3 and then `five`. `putBack` takes the state, the ledger or the anchor back to size 3. */
export async function usedSite(changes) {
  const w = site({ ledger: 'ledger.db', ...changes });
  await w.init();
  const three = (await w.sign(tree(3))).note;
  const putBack = Object.fromEntries(
    ['state', 'ledger', 'anchor'].map((name) => [name, rawCopy(w.path(`${name}.db`))]),
  );
  return { ...w, putBack, three, five: (await w.sign(tree(5), 3n)).note };
}

export const add = (engine, log, old) => outcome(engine.addCheckpoint(log.request(old)));

/** The site must remember size 5, and go on from there with no log held. */
export const expectGoesOn = (w) =>
  w.run(async (engine) => {
    expect([await add(engine, FORK, 3n), await add(engine, tree(6), 5n)]).toEqual(['conflict', 'ok']);
  });

/** The journal of one copy, with each entry's `kind` and what it says. */
export async function entriesOf(w, name = 'state.db') {
  const store = inSqlite(resolve(w.dir, name));
  const found = [];
  await store.snapshot(async (snapshot) => {
    for await (const { entries } of snapshot.pages('entries')) found.push(...entries);
  });
  await store.close();
  return found.map(({ kind, detail }) => ({ kind, ...detail }));
}
