// Maps each error code to the command's exit status.

import type { ErrorCode } from '../errors.ts';

export const EXIT_CODE: Record<ErrorCode, number> = {
  'too-large': 1,
  malformed: 1,
  'unknown-log': 1,
  'bad-signature': 1,
  'no-quorum': 1,
  refused: 1,
  unsupported: 2,
  conflict: 1,
  inconsistent: 1,
  busy: 1,
  config: 2,
  unavailable: 3,
  held: 3,
};
