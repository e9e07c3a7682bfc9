// Defines the result of one `doctor` check, and the helpers that build it.

import { CosignerError, type ErrorCode, explain, fromSigner } from '../../errors.ts';

/** One line of `cosigner doctor`. Unless the status is `ok`, the detail ends with how to fix the problem. */
export interface Finding {
  readonly check: string;
  readonly status: 'ok' | 'warn' | 'fail';
  readonly detail: string;
  /** Only a failure has an error code. */
  readonly code?: ErrorCode;
  /** What to do next if no check fails. The first finding that has this decides. */
  readonly next?: string;
}

export const ok = (check: string, detail: string): Finding => ({ check, status: 'ok', detail });
export const warn = (check: string, detail: string): Finding => ({ check, status: 'warn', detail });

export function fail(check: string, thrown: unknown): Finding {
  const error = fromSigner(thrown);
  if (!(error instanceof CosignerError)) throw error;
  return { check, status: 'fail', detail: explain(error), code: error.code };
}

/** Turns a check's error into a finding, so that it does not stop the other checks. */
export function examine(check: string, action: () => Promise<Finding[]>): Promise<Finding[]> {
  return action().catch((error: unknown) => [fail(check, error)]);
}

/** The sentence with which `doctor` ends. */
export function nextStep(findings: readonly Finding[]): string | undefined {
  const failed = findings.find(({ status }) => status === 'fail');
  if (failed) return `fix what the failed "${failed.check}" check says, and run "cosigner doctor" again`;
  return findings.find(({ next }) => next !== undefined)?.next;
}
