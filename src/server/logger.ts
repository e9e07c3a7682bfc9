// Creates the server's logger, which batches its writes and survives a full disk.

import { write, writeSync } from 'node:fs';
import { type DestinationStream, type Level, type Logger, pino, stdTimeFunctions } from 'pino';

const MAX_WAITING_CHARACTERS = 4_000_000;
const PAUSE_MS = 20;

/** The logger writes one JSON object per line to standard error. */
export function openLogger(level: Level): Logger {
  const formatters = { level: (name: string) => ({ level: name }) };
  return pino({ level, base: undefined, timestamp: stdTimeFunctions.isoTime, formatters }, inBatches(2));
}

/**
 * Writes with a pause in between, so that lines share a write, and what is left when the process exits. Lines that
 * cannot be written are dropped: pino's own destination throws on a full disk, and then tries for ever in its exit handler.
 */
function inBatches(fd: number): DestinationStream {
  let lines = '';
  let busy = false;
  const flush = (): void => {
    busy = lines !== '';
    if (busy) send(Buffer.from(lines));
    lines = '';
  };
  const send = (bytes: Buffer): void =>
    write(fd, bytes, (error, count) => {
      if (error?.code === 'EAGAIN') setTimeout(send, PAUSE_MS, bytes);
      else if (!error && count < bytes.length) send(bytes.subarray(count));
      else setTimeout(flush, PAUSE_MS);
    });
  process.on('exit', () => {
    try {
      if (lines !== '') writeSync(fd, lines);
    } catch {
      // Standard error itself has failed, so there is nowhere to report this.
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
