// Defines the shape of a subcommand, and the helpers with which it declares its options.

import type { InferredOptionTypes, Options } from 'yargs';
import { within } from '../errors.ts';

export interface Command<O extends Record<string, Options> = Record<string, Options>> {
  /** What follows the command's name in its usage line. */
  readonly usage?: string;
  /** The minimum and maximum number of positional arguments. By default a command takes none. */
  readonly operands?: readonly [min: number, max: number];
  readonly options: O;
  readonly examples: readonly (readonly [command: string, meaning: string])[];
  /** Resolves to the exit code, or to nothing for 0. */
  run(options: InferredOptionTypes<O>, operands: string[]): Promise<number | undefined>;
}

export function command<const O extends Record<string, Options>>(definition: Command<O>): Command<O> {
  return definition;
}

/** An option that takes one value. */
export function value(describe: string): { type: 'string'; nargs: 1; describe: string } {
  return { type: 'string', nargs: 1, describe };
}

/** An option that can be given several times. */
export function values(describe: string): { type: 'string'; nargs: 1; array: true; describe: string } {
  return { ...value(describe), array: true };
}

export function flag(describe: string): { type: 'boolean'; describe: string } {
  return { type: 'boolean', describe };
}

/** Parses an option's value, if it was given. A bad value is reported as a usage error. */
export function parsed<T>(
  option: string,
  text: string | undefined,
  parse: (text: string) => T,
): T | undefined {
  return text === undefined ? undefined : within(option, () => parse(text), 'config');
}

export const config = {
  ...value('The config file. By default $COSIGNER_CONFIG, or ./config.json'),
  alias: 'c',
};
export const json = flag('Print JSON');
