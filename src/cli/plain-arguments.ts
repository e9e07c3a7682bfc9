// Loading yargs takes longer than verifying a proof. So a command line that leaves nothing to explain or to refuse
// is read here, and any other goes to yargs.

import type { Command } from './command.ts';

/** An option with any further setting, such as `choices`, needs yargs. */
const PLAIN_SETTINGS = ['type', 'nargs', 'array', 'describe', 'alias'];

/** Undefined unless `args` are only `--flag`, `--option VALUE` and operands, in their allowed numbers. */
export function plainArguments(
  { options: known, operands: [min, max] = [0, 0] }: Command,
  args: readonly string[],
): Parameters<Command['run']> | undefined {
  const settings = Object.values(known).flatMap((option) => Object.keys(option));
  const isWord = (arg: string | undefined): arg is string =>
    arg !== undefined && !/^(?:-|(?:true|false|help)?$)/.test(arg);
  if (!settings.every((setting) => PLAIN_SETTINGS.includes(setting))) return undefined;
  const options: Record<string, true | string | string[]> = {};
  const operands: string[] = [];
  for (let index = 0; index < args.length; index++) {
    const arg = args[index];
    if (isWord(arg)) {
      operands.push(arg);
      continue;
    }
    const [name, option] = Object.entries(known).find(([key]) => args[index] === `--${key}`) ?? [];
    if (name === undefined || !option || (name in options && !option.array)) return undefined;
    if (option.type === 'boolean') {
      options[name] = true;
      continue;
    }
    const value = args[++index];
    if (!isWord(value)) return undefined;
    options[name] = option.array ? [...((options[name] ?? []) as string[]), value] : value;
  }
  return operands.length >= min && operands.length <= max ? [options, operands] : undefined;
}
