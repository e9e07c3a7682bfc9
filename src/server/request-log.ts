import { write, writeSync } from 'node:fs';
import { type DestinationStream, type Level, type Logger, pino, stdTimeFunctions } from 'pino';
import type { Alarm } from '../engine/parts.ts';
import { CosignerError, explain } from '../errors.ts';
import { printable } from '../formats/text.ts';
import type { Outcome } from './handler.ts';

const MAX_WAITING_CHARACTERS = 4_000_000;
const RETRY_MS = 10;

/** One JSON object a line, on standard error. */
export function openLogger(level: Level): Logger {
  const formatters = { level: (name: string) => ({ level: name }) };
  return pino({ level, base: undefined, timestamp: stdTimeFunctions.isoTime, formatters }, inTurns(2));
}

/**
 * Writes the lines of one turn of the event loop together, and what is left when the process exits. Lines that cannot
 * be written are dropped: pino's own destination throws on a full disk, and then tries for ever in its exit handler.
 */
function inTurns(fd: number): DestinationStream {
  let lines = '';
  let busy = false;
  const flush = (): void => {
    busy = lines !== '';
    if (busy) send(Buffer.from(lines));
    lines = '';
  };
  const send = (bytes: Buffer): void =>
    write(fd, bytes, (error, count) => {
      if (error?.code === 'EAGAIN') setTimeout(send, RETRY_MS, bytes);
      else if (!error && count < bytes.length) send(bytes.subarray(count));
      else flush();
    });
  process.on('exit', () => {
    try {
      if (lines !== '') writeSync(fd, lines);
    } catch {
      // There is nowhere left to say so.
    }
  });
  return {
    write(line) {
      if (!busy) setImmediate(flush);
      busy = true;
      if (lines.length < MAX_WAITING_CHARACTERS) lines += line;
    },
  };
}

/** One line a request. A 409, and whatever a stranger can cause without a log's checkpoint, shows only at debug. */
export function logOutcome(logger: Logger, { route, status, origin, size, error }: Outcome): void {
  const fields = { route, status, origin: origin && printable(origin), size: size?.toString() };
  if (error === undefined) {
    if (size === undefined) logger.debug(fields, 'served');
    else logger.info(fields, 'signed');
  } else if (error instanceof CosignerError) {
    const level = status === 503 ? 'error' : status === 422 || status === 429 ? 'warn' : 'debug';
    logger[level]({ ...fields, code: error.code, reason: printable(explain(error)) }, 'refused');
  } else {
    logger.error({ ...fields, err: error }, 'internal error');
  }
}

export function logAlarm(logger: Logger, alarm: Alarm): void {
  if (alarm.kind === 'trouble')
    logger.error({ reason: printable(explain(alarm.error)) }, `trouble ${alarm.doing}`);
  else logger.error({ origin: printable(alarm.origin), size: alarm.size.toString() }, 'fork proven');
}
