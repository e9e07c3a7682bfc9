import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseJson } from '../../src/config/json.ts';
import { applyEdit } from '../../src/config/json-edit.ts';

test('a comment stays beside its own item', () => {
  const text = '{\n  "keys": [\n    "a", // old\n    "b" // on the token\n  ]\n}\n';
  expect(applyEdit(text, { key: 'keys', append: 'c' })).toBe(
    '{\n  "keys": [\n    "a", // old\n    "b", // on the token\n    "c"\n  ]\n}\n',
  );
});

test('any edit of any layout gives the right value, keeps every comment, and adds no last comma', () => {
  const gap = fc.constantFrom('', ' ', '\n  ', ' /* , ] */ ', ' // , }\n');
  const edit = fc.oneof(
    fc.record({ key: fc.constantFrom('keys', 'new'), append: fc.constant({ a: [1] }) }),
    fc.record({ key: fc.constantFrom('keys', 'new'), set: fc.constant('x') }),
    fc.record({ key: fc.constant('keys'), removeAt: fc.nat(2) }),
  );
  const comments = (text) => text.match(/\/\*.*?\*\/|\/\/.*/g) ?? [];
  const property = fc.property(
    fc.nat(3),
    fc.infiniteStream(gap),
    fc.boolean(),
    edit,
    (count, gaps, comma, change) => {
      fc.pre(!(change.removeAt >= count));
      const g = () => gaps.next().value;
      const items = Array.from({ length: count }, (_, i) => `${g()}${i}${g()}`).join(',');
      const text = `${g()}{${g()}"keys":${g()}[${items}${comma && count ? ',' : ''}${g()}]${g()}${comma ? ',' : ''}${g()}}`;
      const expected = parseJson(text);
      if ('set' in change) expected[change.key] = change.set;
      else if ('append' in change) (expected[change.key] ??= []).push(change.append);
      else expected.keys.splice(change.removeAt, 1);
      const edited = applyEdit(text, change);
      expect(parseJson(edited)).toEqual(expected);
      if (change.key === 'new' || !('set' in change)) expect(comments(edited)).toEqual(comments(text));
      if (!comma) expect(JSON.parse(edited.replace(/\/\*.*?\*\/|\/\/.*/g, ''))).toEqual(expected);
    },
  );
  fc.assert(property, { seed: 15, numRuns: 2000 });
});
