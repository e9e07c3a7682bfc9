// Parses the command line into a command that is ready to run.

import yargs, { type Argv } from 'yargs';
import { nearest } from '../config/nearest.ts';
import { type CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { packageVersion } from '../version.ts';
import { config } from './command.ts';
import { COMMANDS, type Entry } from './commands.ts';

/** A database URL may contain a password, so it is removed from usage errors. */
const DATABASE_URL = /postgres(?:ql)?:\/\/[^\s"]*/gi;

type Run = () => Promise<number | undefined>;

/** Returns undefined if the arguments asked only for help or the version, which has then been printed. */
export async function parse(args: string[]): Promise<Run | undefined> {
  let run: Run | undefined;
  let current = 'cosigner';
  let flags = ['config', 'help', 'version'];
  const usageError = (message: string): CosignerError =>
    misconfigured(
      `${message.replace(DATABASE_URL, 'postgres://…').replace(/\s+/g, ' ').replace(/\.$/, '')}${message.endsWith('?') ? '' : '.'} See "${current} --help"`,
    );

  function add(parser: Argv, path: string, { summary, load, subcommands = {} }: Entry): void {
    const depth = path.split(' ').length;
    const names = Object.keys(subcommands);
    parser.command(
      path.slice(path.lastIndexOf(' ') + 1),
      summary,
      async (builder) => {
        current = `cosigner ${path}`;
        for (const [name, entry] of Object.entries(subcommands)) add(builder, `${path} ${name}`, entry);
        if (!load) return builder.usage(`${current} <command>`).demandCommand(1, 'Name a command');
        const { usage = '', options, examples } = (await load()).default;
        flags = [...Object.keys(options), 'help'];
        for (const [line, meaning] of examples) builder.example(`# ${meaning}\ncosigner ${line}\n`, '');
        // Every command inherits --config, and declaring it again would show its alias twice.
        for (const [name, option] of Object.entries(options))
          if (name !== 'config') builder.option(name, { ...option, global: false });
        return builder.usage(`${current} [options] ${usage}\n\n${summary}`).strictCommands(names.length > 0);
      },
      async (parsed) => {
        const command = (await load?.())?.default;
        if (!command) return;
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

  const parser = yargs(args[0] === 'help' ? [...args.slice(1), '--help'] : args)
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
      throw message === null ? error : usageError(withSuggestion(message, flags));
    });
  for (const [path, entry] of Object.entries(COMMANDS)) add(parser, path, entry);
  await parser.parseAsync();
  return run;
}

function withSuggestion(message: string, flags: readonly string[]): string {
  const typed = /^Unknown arguments?: ([\w-]{2,})/.exec(message)?.[1];
  const meant = typed && (flags.find((flag) => flag.startsWith(typed)) ?? nearest(typed, flags, 2));
  return meant ? `${message}. Did you mean --${meant}?` : message;
}
