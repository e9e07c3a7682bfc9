import { instance, sibling } from '../support/instances.js';

export async function pair(state, changes) {
  const a = instance({ state, ...changes });
  await a.init();
  const b = sibling(a);
  await b.join();
  return [a, b];
}
