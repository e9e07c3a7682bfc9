// Parses the command line into a command that is ready to run.

import yargs, { type Argv } from 'yargs';
import { type CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { packageVersion } from '../version.ts';
import { config } from './command.ts';
import { COMMANDS, type Entry, STATE_COMMANDS } from './commands.ts';

/** A database URL may contain a password, so it is removed from usage errors. */
const DATABASE_URL = /postgres(?:ql)?:\/\/[^\s"]*/gi;

type Run = () => Promise<number | undefined>;

/** Returns undefined if the arguments asked only for help or the version, which has then been printed. */
export async function parse(args: string[]): Promise<Run | undefined> {
  let run: Run | undefined;
  let current = 'cosigner';
  const usageError = (message: string): CosignerError =>
    misconfigured(
      `${message.replace(DATABASE_URL, 'postgres://…').replace(/\s+/g, ' ').replace(/\.$/, '')}${message.endsWith('?') ? '' : '.'} See "${current} --help"`,
    );

  function add(parser: Argv, path: string, { summary, load }: Entry): void {
    const depth = path.split(' ').length;
    parser.command(
      path.slice(path.lastIndexOf(' ') + 1),
      summary,
      async (builder) => {
        current = `cosigner ${path}`;
        const { usage = '', options, examples } = (await load()).default;
        for (const [line, meaning] of examples) builder.example(`# ${meaning}\ncosigner ${line}\n`, '');
        // Every command inherits --config, and declaring it again would show its alias twice.
        const own = Object.entries(options).filter(([name]) => name !== 'config');
        return builder
          .usage(`${current} [options] ${usage}\n\n${summary}`)
          .options(Object.fromEntries(own))
          .strictCommands(false);
      },
      async (parsed) => {
        const command = (await load()).default;
        const operands = parsed._.slice(depth).map(String);
        const [min, max] = command.operands ?? [0, 0];
        if (operands.length < min) throw usageError(`Missing argument: ${command.usage ?? ''}`);
        if (operands.length > max) throw usageError(`Unexpected argument: ${quote(operands[max] ?? '')}`);
        for (const [name, { array }] of Object.entries(command.options)) {
          if (!array && Array.isArray(parsed[name])) throw usageError(`--${name} is given twice`);
        }
        run = () => command.run(parsed, operands);
      },
    );
  }

  const parser = yargs(args)
    .scriptName('cosigner')
    .usage('cosigner <command>\n\nA transparency-log witness that keeps its key in an HSM')
    .parserConfiguration({
      'boolean-negation': false,
      'camel-case-expansion': false,
      'dot-notation': false,
      'greedy-arrays': false,
      'parse-positional-numbers': false,
    })
    .option('config', config)
    .demandCommand(1, 'Name a command')
    .recommendCommands()
    .strictCommands()
    .strictOptions()
    .version(packageVersion())
    .alias('h', 'help')
    .locale('en')
    .wrap(null)
    .exitProcess(false)
    .fail((message: string | null, error: Error) => {
      throw message === null ? error : usageError(message);
    });
  for (const [path, entry] of Object.entries(COMMANDS)) add(parser, path, entry);
  parser.command('state', 'Back up, restore, recover or import the state', (builder) => {
    current = 'cosigner state';
    for (const [name, entry] of Object.entries(STATE_COMMANDS)) add(builder, `state ${name}`, entry);
    return builder.usage('cosigner state <command>').demandCommand(1, 'Name a command');
  });
  await parser.parseAsync();
  return run;
}
