import { CosignerError, type ErrorCode, explain, fromSigner } from '../../errors.ts';

/** One line of `cosigner doctor`. Unless it is `ok`, the detail ends in the mend. */
export interface Finding {
  readonly check: string;
  readonly status: 'ok' | 'warn' | 'fail';
  readonly detail: string;
  /** Of a failure. */
  readonly code?: ErrorCode;
}

export const ok = (check: string, detail: string): Finding => ({ check, status: 'ok', detail });
export const warn = (check: string, detail: string): Finding => ({ check, status: 'warn', detail });

export function fail(check: string, thrown: unknown): Finding {
  const error = fromSigner(thrown);
  if (!(error instanceof CosignerError)) throw error;
  return { check, status: 'fail', detail: explain(error), code: error.code };
}

/** One check's refusal does not stop the others. */
export function examine(check: string, action: () => Promise<Finding[]>): Promise<Finding[]> {
  return action().catch((error: unknown) => [fail(check, error)]);
}
