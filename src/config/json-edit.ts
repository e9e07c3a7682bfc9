// Edits the text of a config so that every comment stays, on its own line and beside its own value.
//
// The library's `modify` is not used, because it drops the comments around an item that it removes, and moves a comment
// at the end of a line to the item that it inserts.

import { createScanner, findNodeAtLocation, type Node, parseTree } from 'jsonc-parser';

/** A change to one top-level key. */
export type Edit =
  | { readonly key: string; readonly set: unknown }
  | { readonly key: string; readonly append: unknown }
  | { readonly key: string; readonly removeAt: number };

/** `text` must have been parsed without an error. */
export function applyEdit(text: string, edit: Edit): string {
  const root = parseTree(text, [], { allowTrailingComma: true }) as Node;
  const node = findNodeAtLocation(root, [edit.key]);
  if ('removeAt' in edit) return remove(text, node?.children?.[edit.removeAt] as Node);
  if (!node) {
    const value = 'set' in edit ? edit.set : [edit.append];
    return append(text, root, `${JSON.stringify(edit.key)}: ${encode(value)}`);
  }
  if ('append' in edit) return append(text, node, encode(edit.append));
  return splice(text, node.offset, endOf(node), encode(edit.set));
}

const encode = (value: unknown): string => JSON.stringify(value, null, 2);
const endOf = ({ offset, length }: Node): number => offset + length;
const splice = (text: string, from: number, to: number, added = ''): string =>
  text.slice(0, from) + added + text.slice(to);

/** Puts an item on lines of its own, after all that an array or an object holds. */
function append(text: string, parent: Node, item: string): string {
  const outer = /^[ \t]*/.exec(text.slice(text.lastIndexOf('\n', parent.offset) + 1))?.[0] ?? '';
  const bracket = endOf(parent) - 1;
  const lines = `${`\n${item}`.replaceAll('\n', `\n${outer}  `)}\n${outer}`;
  const longer = splice(text, text.slice(0, bracket).trimEnd().length, bracket, lines);
  const last = parent.children?.at(-1);
  return last && commaAfter(text, last) === undefined
    ? splice(longer, endOf(last), endOf(last), ',')
    : longer;
}

/** Removes an item with one comma. A file without last commas gets none, so other JSON readers still take it. */
function remove(text: string, item: Node): string {
  const siblings = item.parent?.children ?? [];
  const previous = siblings[siblings.indexOf(item) - 1];
  const after = commaAfter(text, item);
  if (after !== undefined) return cutOut(splice(text, after, after + 1), item);
  const before = previous && commaAfter(text, previous);
  return before === undefined ? cutOut(text, item) : splice(cutOut(text, item), before, before + 1);
}

/** Removes the item's line too, if nothing else is on it. */
function cutOut(text: string, item: Node): string {
  const start = text.lastIndexOf('\n', item.offset);
  const isAlone = start >= 0 && text.slice(start, item.offset).trim() === '' && text[endOf(item)] === '\n';
  return splice(text, isAlone ? start : item.offset, endOf(item));
}

function commaAfter(text: string, node: Node): number | undefined {
  const scanner = createScanner(text, true);
  scanner.setPosition(endOf(node));
  scanner.scan();
  return text[scanner.getTokenOffset()] === ',' ? scanner.getTokenOffset() : undefined;
}
