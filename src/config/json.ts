import { misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';

/** `JSON.parse`, but its errors give a line and quote nothing, and a repeated key is not dropped in silence. */
export function parseJson(text: string): unknown {
  const lineAt = (offset: number): number => text.slice(0, offset).split('\n').length;
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    const offset = /at position (\d+)/.exec((error as Error).message)?.[1] ?? /,\s*\]/.exec(text)?.index;
    const where = offset === undefined ? '' : ` near line ${lineAt(Number(offset))}`;
    throw misconfigured(
      `not valid JSON${where}. Look for a comment, or a comma or quote too many or too few`,
    );
  }
  const open: Set<string>[] = [];
  for (const { 0: token, 1: string = '', 2: colon, index } of text.matchAll(
    /("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?|[{}]/g,
  )) {
    if (token === '{') open.push(new Set());
    else if (token === '}') open.pop();
    if (colon === undefined) continue;
    const key = JSON.parse(string) as string;
    if (open.at(-1)?.has(key))
      throw misconfigured(`line ${lineAt(index)}: ${quote(key)} appears twice. Keep one`);
    open.at(-1)?.add(key);
  }
  return value;
}
