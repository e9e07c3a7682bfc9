// Several folders with one identity.

import { copyFileSync } from 'node:fs';
import { provision } from '../../src/operations/init.ts';
import { site } from './site.js';
import { cosigner, serve } from './command.js';

/** A site that can also run the built command. */
export function instance(changes) {
  const w = site({ listen: '127.0.0.1:0', ...changes });
  w.clock.now = Date.now();
  return Object.assign(w, {
    join: () => provision(w.config(), { join: true }),
    command: (args, options) => (w.save(), cosigner(args, { cwd: w.dir, ...options })),
    serve: (options) => (w.save(), serve({ cwd: w.dir, ...options })),
  });
}

/** Another machine with the same config and key, and no anchor yet. */
export function sibling(w, changes) {
  const other = instance({ ...w.settings, ...changes });
  copyFileSync(w.path('key.pem'), other.path('key.pem'));
  return other;
}
