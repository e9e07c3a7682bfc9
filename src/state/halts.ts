// Says why a halted state signs nothing, and what to do about it.

import { CosignerError } from '../errors.ts';
import { quote } from '../formats/text.ts';
import type { Halt } from '../store/store.ts';

export function describeHalt(halt: Halt): string {
  switch (halt.kind) {
    case 'behind':
      return 'it is older than its anchor, as after a restore or when a copy of it has signed';
    case 'foreign':
      return 'it is not the state that its anchor names';
    case 'rolled back':
      return 'every copy of it has been rolled back';
    case 'forgotten':
      return `it has forgotten that it signed size ${halt.size} of ${quote(halt.origin)}`;
    case 'moved':
      return '"cosigner state import" has moved it';
    case 'arriving':
      return 'it is an unfinished copy';
    case 'retired':
      return 'a recovery has begun, and was not finished';
    case 'inherited':
      return halt.finding;
  }
}

export function haltedError(halt: Halt): CosignerError {
  const advice =
    halt.kind === 'moved'
      ? 'Name its copy in "state"'
      : halt.kind === 'arriving'
        ? 'Run "cosigner state import" again, which finishes it'
        : 'Run "cosigner state recover --accept", unless you can put a later state and ledger back';
  return new CosignerError('held', `this state signs nothing: ${describeHalt(halt)}. ${advice}`);
}
