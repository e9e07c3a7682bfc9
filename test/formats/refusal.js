import { CosignerError } from '../../src/errors.ts';

/** `code: message` of a refusal, or `accepted`. Any other error is a failure. */
export function refusal(action) {
  try {
    action();
    return 'accepted';
  } catch (error) {
    if (!(error instanceof CosignerError)) throw error;
    return `${error.code}: ${error.message}`;
  }
}
