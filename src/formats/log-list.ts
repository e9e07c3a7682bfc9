// This file parses the witness network's lists of logs (witness-network.org). A list starts with the line
// `logs/v0`. Empty lines and lines that start with `#` are ignored. Each entry has these lines:
//
//   vkey VKEY
//   origin ORIGIN (optional; the default is the key's name)
//   qpd REQUESTS-PER-DAY (optional; without it the log has no budget)
//   contact TEXT (optional)

import { Buffer } from 'buffer';
import { normalizeSaved } from '../../signers/saved-text.ts';
import { CosignerError, malformed } from '../errors.ts';
import { checkOrigin } from './checkpoint.ts';
import { parseDecimal } from './encoding.ts';
import { MAX_INPUT_BYTES, quote, tooLarge } from './text.ts';
import { parseVkey } from './vkey.ts';

export const MAX_LIST_BYTES = 32 * 1024 * 1024;
export const MAX_LIST_ENTRIES = 200_000;
export const MAX_LOG_KEYS = 32;
export const MAX_QPD = 2 ** 31 - 1;

export interface ListedLog {
  readonly origin: string;
  readonly keys: readonly string[];
  readonly qpd: number | undefined;
}

export interface LogList {
  /** There is one entry for each origin, with all the keys that the list gives it. */
  readonly logs: readonly ListedLog[];
  /** Why each bad entry was left out. */
  readonly skipped: readonly string[];
}

interface Entry {
  readonly line: number;
  readonly fields: [key: string, value: string][];
}

export function parseLogList(saved: Uint8Array): LogList {
  if (saved.length > MAX_LIST_BYTES) throw tooLarge('the list', MAX_LIST_BYTES);
  const logs = new Map<string, ListedLog>();
  const skipped: string[] = [];
  for (const entry of entriesOf(normalizeSaved(saved).toString())) {
    try {
      const { origin, key, qpd } = readEntry(entry);
      const earlier = logs.get(origin);
      const keys = [...new Set([...(earlier?.keys ?? []), key])];
      if (keys.length > MAX_LOG_KEYS) throw malformed(`a log has at most ${MAX_LOG_KEYS} keys`);
      logs.set(origin, { origin, keys, qpd: earlier ? largerBudget(earlier.qpd, qpd) : qpd });
    } catch (error) {
      if (!(error instanceof CosignerError)) throw error;
      skipped.push(`line ${entry.line}: ${error.message}`);
    }
  }
  return { logs: [...logs.values()], skipped };
}

function largerBudget(a: number | undefined, b: number | undefined): number | undefined {
  return a === undefined || b === undefined ? undefined : Math.max(a, b);
}

/** Removes only spaces and tabs. `trim` also removes characters that an origin may start or end with. */
function trimBlanks(text: string): string {
  const isBlank = (at: number): boolean => text[at] === ' ' || text[at] === '\t';
  let [start, end] = [0, text.length];
  while (isBlank(start)) start++;
  while (end > start && isBlank(end - 1)) end--;
  return text.slice(start, end);
}

/** An entry starts at each `vkey`, and after one that is complete, so a bad one cannot spoil its neighbours. */
function* entriesOf(text: string): Generator<Entry> {
  let entry: Entry | undefined;
  let started = false;
  let count = 0;
  for (let start = 0, line = 1; start < text.length; line++) {
    const newline = text.indexOf('\n', start);
    const end = newline < 0 ? text.length : newline;
    const content = trimBlanks(text.slice(start, end));
    start = end + 1;
    if (content === '' || content.startsWith('#')) continue;
    if (!started) {
      if (content !== 'logs/v0') break;
      started = true;
      continue;
    }
    const [key = ''] = content.split(/[ \t]/, 1);
    if (!entry || key === 'vkey' || isComplete(entry)) {
      if (++count > MAX_LIST_ENTRIES) throw malformed(`a list has at most ${MAX_LIST_ENTRIES} entries`);
      if (entry) yield entry;
      entry = { line, fields: [] };
    }
    if (entry.fields.length < 5) entry.fields.push([key, trimBlanks(content.slice(key.length))]);
  }
  if (!started) throw malformed('a list must start with the line "logs/v0"');
  if (entry) yield entry;
}

function isComplete({ fields }: Entry): boolean {
  return fields.at(-2)?.[0] === 'qpd' && fields.at(-1)?.[0] === 'contact';
}

function readEntry({ fields }: Entry): { origin: string; key: string; qpd: number | undefined } {
  const order = fields.map(([name]) => name).join(' ');
  if (!/^vkey(?: origin)?(?: qpd)?(?: contact)?$/.test(order))
    throw malformed(
      `an entry is vkey and then any of origin, qpd and contact in that order, not ${quote(order)}`,
    );
  const { vkey: key = '', origin: stated, qpd: rate } = Object.fromEntries<string | undefined>(fields);
  const { name } = parseVkey(key);
  const origin = stated ?? name;
  // No checkpoint could hold a longer origin.
  if (Buffer.byteLength(origin) > MAX_INPUT_BYTES) throw tooLarge('the origin', MAX_INPUT_BYTES);
  checkOrigin(origin);
  if (origin.includes('\ufffd')) throw malformed('the origin is not valid UTF-8');
  return { origin, key, qpd: rate === undefined ? undefined : parseQpd(rate) };
}

export function parseQpd(text: string): number {
  const qpd = Number(parseDecimal(text, 'qpd'));
  if (qpd < 1 || qpd > MAX_QPD) throw malformed(`qpd must be from 1 to ${MAX_QPD}`);
  return qpd;
}
