// Parses the config's JSON, which may have comments and last commas. Its size is limited, and each error gives a line
// and a column but quotes no value, which could be a secret.

import { printParseErrorCode, visit } from 'jsonc-parser';
import { misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';

const MAX_DEPTH = 16;
const MAX_VALUES = 500_000;
const MAX_STRING_LENGTH = 16_384;

const SYNTAX_ERRORS: Partial<Record<string, string>> = {
  InvalidSymbol: 'this is not JSON. Put text in straight double quotes, and start a comment with //',
  InvalidNumberFormat: 'this number is malformed',
  UnexpectedEndOfNumber: 'this number is malformed',
  PropertyNameExpected: 'a key in double quotes must come here',
  ValueExpected: 'a value must come here',
  ColonExpected: 'a colon must come before this',
  CommaExpected: 'a comma must come before this',
  CloseBraceExpected: 'a closing } is missing',
  CloseBracketExpected: 'a closing ] is missing',
  EndOfFileExpected: 'this comes after the closing }',
  UnexpectedEndOfComment: 'this comment is not closed',
  UnexpectedEndOfString: 'this string is not closed on its line',
  InvalidUnicode: 'this string has a bad \\u escape',
  InvalidEscapeCharacter: 'this string has a bad escape. Write a backslash as \\\\',
  InvalidCharacter: 'this string holds a tab or another control character',
};

/** An array or an object that is being read. `key` is the one whose value comes next. */
type Open = unknown[] | { readonly entries: Map<string, unknown>; key: string };

export function parseJson(text: string): unknown {
  const result: unknown[] = [];
  const open: Open[] = [result];
  let values = 0;

  const fault = (offset: number, what: string): Error => misconfigured(`${position(text, offset)}: ${what}`);
  const check = (value: unknown, offset: number): void => {
    if (typeof value === 'string' && value.length > MAX_STRING_LENGTH)
      throw fault(offset, `a string has over ${MAX_STRING_LENGTH} characters`);
  };
  function add(value: unknown, offset: number): void {
    check(value, offset);
    if (++values > MAX_VALUES) throw fault(offset, `there are over ${MAX_VALUES} values`);
    const parent = open.at(-1) ?? result;
    if (Array.isArray(parent)) parent.push(value);
    else parent.entries.set(parent.key, value);
  }
  function begin(container: Open, offset: number): void {
    if (open.push(container) > MAX_DEPTH + 1)
      throw fault(offset, `brackets are nested over ${MAX_DEPTH} deep`);
  }
  function end(offset: number): void {
    const closed = open.pop() ?? result;
    add(Array.isArray(closed) ? closed : Object.fromEntries(closed.entries), offset);
  }

  visit(
    text,
    {
      onObjectBegin: (offset) => begin({ entries: new Map(), key: '' }, offset),
      onArrayBegin: (offset) => begin([], offset),
      onObjectEnd: end,
      onArrayEnd: end,
      onLiteralValue: add,
      onObjectProperty(key, offset) {
        const parent = open.at(-1) as Exclude<Open, unknown[]>;
        check(key, offset);
        if (parent.entries.has(key)) throw fault(offset, `${quote(key)} appears twice. Keep one`);
        parent.key = key;
      },
      onError(code, offset) {
        throw fault(offset, SYNTAX_ERRORS[printParseErrorCode(code)] ?? 'this is not JSON');
      },
    },
    { allowTrailingComma: true },
  );
  return result[0];
}

function position(text: string, offset: number): string {
  let [line, start] = [1, 0];
  for (let i = 0; i < offset; i++) if (text[i] === '\n') [line, start] = [line + 1, i + 1];
  return `line ${line}, column ${offset - start + 1}`;
}
