// Writes the log lines for requests and alarms.

import type { Logger } from 'pino';
import type { Alarm } from '../engine/dependencies.ts';
import { CosignerError, explain } from '../errors.ts';
import { base64 } from '../formats/encoding.ts';
import { printable } from '../formats/text.ts';
import { FORMAT_VERSION } from '../store/format.ts';
import type { Outcome } from './handler.ts';

/**
 * Logs one line per request. A 409, and anything a client can cause without a log's checkpoint, shows only at debug
 * level.
 */
export function logOutcome(logger: Logger, outcome: Outcome): void {
  const { route, status, origin, size, root, index, error } = outcome;
  const fields = { route, status, origin: origin && printable(origin), size: size?.toString() };
  if (error === undefined) {
    if (size === undefined) logger.debug(fields, 'served');
    else logger.info(Object.assign(fields, { root: root && base64(root), index }), 'signed');
  } else if (error instanceof CosignerError) {
    const level = status === 503 ? 'error' : status === 422 || status === 429 ? 'warn' : 'debug';
    logger[level]({ ...fields, code: error.code, reason: printable(explain(error)) }, 'refused');
  } else {
    logger.error({ ...fields, err: error }, 'internal error');
  }
}

const ALARMS = { fork: 'fork proven', conflict: 'copies disagree', forgotten: 'cosignature forgotten' };

export function logAlarm(logger: Logger, alarm: Alarm): void {
  if (alarm.kind === 'trouble')
    logger.error({ reason: printable(explain(alarm.error)) }, `trouble ${alarm.doing}`);
  else if (alarm.kind === 'repair') logger.warn({ copy: alarm.copy, heads: alarm.heads }, 'repaired');
  else if (alarm.kind === 'halt') logger.error({ reason: printable(alarm.reason) }, 'halted');
  else if (alarm.kind === 'upgrade')
    logger.info({ from: alarm.from, to: FORMAT_VERSION, trees: alarm.trees, held: alarm.held }, 'upgraded');
  else {
    const size = 'size' in alarm ? alarm.size.toString() : undefined;
    logger.error({ origin: printable(alarm.origin), size }, ALARMS[alarm.kind]);
  }
}
