// Parses the config's JSON strictly, with limits on its size and errors that give a line number.

import { misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';

const MAX_DEPTH = 16;
const MAX_VALUES = 500_000;
const MAX_STRING_LENGTH = 16_384;

/**
 * Matches a bracket, a comma, or a string with its closing quote and any colon. The string's length is bounded because
 * matching would otherwise overflow the stack.
 */
const TOKEN = new RegExp(String.raw`("(?:[^"\\\n]|\\.){0,${MAX_STRING_LENGTH}}("?))(\s*:)?|[{}[\],]`, 'g');

/** Works like `JSON.parse`, but a syntax error gives a line and quotes no input, and a repeated key is an error. */
export function parseJson(text: string): unknown {
  checkLimits(text);
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    const offset = /at position (\d+)/.exec((error as Error).message)?.[1] ?? /,\s*\]/.exec(text)?.index;
    const where = offset === undefined ? '' : ` near line ${lineAt(text, Number(offset))}`;
    throw misconfigured(
      `not valid JSON${where}. Look for a comment, or a comma or quote too many or too few`,
    );
  }
  const open: Set<string>[] = [];
  for (const { 0: token, 1: string = '', 3: colon, index } of text.matchAll(TOKEN)) {
    if (token === '{') open.push(new Set());
    else if (token === '}') open.pop();
    if (colon === undefined) continue;
    const key = JSON.parse(string) as string;
    if (open.at(-1)?.has(key))
      throw misconfigured(`line ${lineAt(text, index)}: ${quote(key)} appears twice. Keep one`);
    open.at(-1)?.add(key);
  }
  return value;
}

/**
 * This runs before parsing, because a few megabytes of brackets or wrong values would take gigabytes to parse and
 * report.
 */
function checkLimits(text: string): void {
  let [depth, values] = [0, 1];
  for (const { 0: token, 1: string = '', 2: closed, index } of text.matchAll(TOKEN)) {
    const excess = (what: string): Error => misconfigured(`line ${lineAt(text, index)}: ${what}`);
    if (closed === '') {
      if (string.length > MAX_STRING_LENGTH)
        throw excess(`a string has over ${MAX_STRING_LENGTH} characters`);
      // The string is not closed, so JSON.parse stops here at the latest.
      return;
    }
    if (token === '}' || token === ']') depth--;
    if ((token === '{' || token === '[') && ++depth > MAX_DEPTH)
      throw excess(`brackets are nested over ${MAX_DEPTH} deep`);
    if (['{', '[', ','].includes(token) && ++values > MAX_VALUES)
      throw excess(`there are over ${MAX_VALUES} values`);
  }
}

function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let i = 0; i < offset; i++) if (text[i] === '\n') line++;
  return line;
}
