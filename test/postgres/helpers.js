import { instance, sibling } from '../support/instances.js';
import { sql } from './cluster.js';

export async function pair(state, changes) {
  const a = instance({ state, ...changes });
  await a.init();
  const b = sibling(a);
  await b.join();
  return [a, b];
}

/** Gives a function that puts the trees, the runs and the header back as they are now, and disturbs no connection. */
export async function snapshot(url) {
  const each = (statement) => sql(url, ['header', 'heads', 'runs'].map(statement).join(';'));
  await each((table) => `CREATE TABLE old_${table} AS TABLE cosigner_${table}`);
  return () =>
    each((table) => `DELETE FROM cosigner_${table}; INSERT INTO cosigner_${table} TABLE old_${table}`);
}
