// `cosigner inspect` explains the contents of a key or a file, without verifying anything.

import { MAX_POLICY_BYTES } from '../formats/policy.ts';
import { type Fact, inspect } from '../trust/inspect.ts';
import { command, json } from './command.ts';
import { print, printJson, readInput } from './io.ts';
import { pastedKey } from './key-input.ts';

export default command({
  usage: '[FILE | KEY]',
  operands: [0, 1],
  options: { json },
  examples: [
    ['inspect entry.tlog-proof', 'Explain a note, checkpoint, request, proof or policy'],
    ['inspect "$VKEY"', 'Explain a key'],
  ],
  async run(options, [file]) {
    const found = inspect(pastedKey(file) ?? (await readInput(file, MAX_POLICY_BYTES)));
    if (options.json) printJson(found);
    else
      print([
        ...outline({ kind: found.kind, ...found.claims }),
        'Nothing has been verified: "cosigner verify" does that.',
      ]);
    return 0;
  },
});

function outline(fact: Fact): string[] {
  if (typeof fact !== 'object') return fact === undefined ? [] : [String(fact)];
  if (Array.isArray(fact))
    return fact.flatMap((item: Fact) => outline(item).map((line, i) => (i === 0 ? '- ' : '  ') + line));
  return Object.entries(fact).flatMap(([name, value]: [string, Fact]) => {
    const label = name.replace(/[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`);
    const inner = outline(value);
    if (typeof value !== 'object') return inner.map((line) => `${label}: ${line}`);
    return inner.length === 0 ? [] : [`${label}:`, ...inner.map((line) => `  ${line}`)];
  });
}
