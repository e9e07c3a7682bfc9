// The checks that a state must pass before a process signs from it or changes it.

import type { Anchor } from './anchor.ts';
import { checkRunning } from './identity.ts';
import type { State } from './state.ts';
import { upgrade } from './upgrade.ts';

/** The first read also checks both copies for damage, and repairs either copy from the other. With `join`, having no anchor yet is no fault. */
export async function checkState(
  { state, anchor }: { readonly state: State; readonly anchor?: Anchor | undefined },
  { join = false } = {},
): Promise<void> {
  checkRunning((await state.read()).header.identity);
  await upgrade(state, anchor, join);
  await anchor?.open({ join });
}
