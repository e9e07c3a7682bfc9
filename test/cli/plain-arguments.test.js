import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { COMMANDS } from '../../src/cli/commands.ts';
import { parse } from '../../src/cli/parse.ts';
import { plainArguments } from '../../src/cli/plain-arguments.ts';

const WORDS = [
  'a',
  'a b',
  '"q"',
  "'q'",
  '007',
  '1e3',
  '0x10',
  'a=b',
  'true',
  'help',
  'verify',
  '',
  '-',
  '--',
  '-x',
  '--help',
];

test.each(['verify', 'logs', 'sign-subtree'])(
  'what %s reads without yargs, yargs reads alike',
  async (name) => {
    const command = (await COMMANDS[name].load()).default;
    const run = vi.spyOn(command, 'run').mockImplementation((options, operands) => [options, operands]);
    const word = fc.constantFrom(...WORDS);
    const option = fc.constantFrom(...Object.keys(command.options).map((key) => `--${key}`));
    const piece = fc.oneof(fc.tuple(option, word), fc.tuple(option), fc.tuple(word));
    const lines = fc.sample(fc.array(piece, { maxLength: 4 }), 1500).map((pieces) => pieces.flat());
    const plain = [...new Map(lines.map((args) => [args.join('\n'), args])).values()].filter((args) =>
      plainArguments(command, args),
    );
    expect(plain.length).toBeGreaterThan(10);
    for (const args of plain) {
      const [options, operands] = await (await parse([name, ...args]))();
      const own = Object.entries(options).filter(([key]) => key in command.options);
      expect(plainArguments(command, args), args.join(' ')).toEqual([Object.fromEntries(own), operands]);
    }
    run.mockRestore();
  },
);

test('a command whose options have rules is left to yargs', async () => {
  expect(plainArguments((await COMMANDS.vkey.load()).default, ['--format', 'junk'])).toBeUndefined();
});
