// What a config allows but probably does not mean. `init`, `doctor` and `serve` each point these out once.

import { isNative } from '../../signers/algorithms.ts';
import { quote } from '../formats/text.ts';
import type { Config } from './load.ts';

export interface Warning {
  readonly check: 'timing' | 'origin';
  readonly text: string;
}

export function configWarnings({ keys, logs }: Config): Warning[] {
  const warnings = logs.flatMap(({ origin = '' }, index): Warning[] => {
    const oddity = originOddity(origin);
    return oddity === undefined ? [] : [{ check: 'origin', text: `logs[${index}]: ${oddity}` }];
  });
  if (keys.some(({ backend, algorithm }) => backend === 'file' && !isNative(algorithm))) {
    const text =
      `on Node ${process.versions.node} the ML-DSA key signs in JavaScript that is not constant-time. ` +
      'Use Node 24.7 or later, keep the key on a token or behind an ssh-agent, or do without an ML-DSA key';
    warnings.push({ check: 'timing', text });
  }
  return warnings;
}

/** Such an origin is legal, but it is almost always a slip in copying, and then matches no checkpoint. */
export function originOddity(origin: string): string | undefined {
  const hidden = /(?! )[\p{White_Space}\p{Default_Ignorable_Code_Point}\p{Cc}\p{Cf}]/u.exec(origin)?.[0];
  const code = hidden?.codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0');
  const space = origin.startsWith(' ') ? 'starts' : origin.endsWith(' ') ? 'ends' : undefined;
  const fault = code ? `holds the invisible character U+${code}` : space && `${space} with a space`;
  return fault && `the origin ${quote(origin)} ${fault}. Remove it, unless the log's checkpoints have it too`;
}
