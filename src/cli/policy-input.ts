// Declares the options that say which logs and witnesses to trust, and builds a policy from them.

import { existsSync } from 'node:fs';
import { normalizeSaved } from '../../signers/saved-text.ts';
import { misconfigured, within } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { MAX_POLICY_BYTES } from '../formats/policy.ts';
import { quote } from '../formats/text.ts';
import { Policy } from '../trust/policy.ts';
import { value, values } from './command.ts';
import { say } from './io.ts';
import { logKeyOrFile } from './key-input.ts';

export const policyOptions = {
  policy: value('A Sigsum policy or tlog-policy file'),
  key: values(
    "A log's vkey or a Sigsum log's key, or a file that holds it. Without --policy, further keys under other names are witnesses that must all sign",
  ),
  origin: value(
    "The origin that the checkpoint must have. With one trusted log, it may differ from the key's name",
  ),
};

/** A name that a shell would not take as one plain word is left out of the command. */
export function namedPolicyAdvice(name: string): string {
  const word = /^\w[\w.-]{0,99}$/.test(name) ? name : 'NAME';
  return `Named policies are not built in. Save its file with sigsum-go's "sigsum-policy show ${word} > policy", and give --policy policy`;
}

export function readPolicy({
  policy,
  key: given = [],
}: {
  policy: string | undefined;
  key: string[] | undefined;
}): Policy {
  const key = given.map((argument) => logKeyOrFile('--key', argument));
  if (policy === undefined) {
    if (key.length === 0) throw misconfigured('say whom to trust, with --policy FILE or --key VKEY');
    return Policy.ofKeys(key);
  }
  if (/^sigsum-[\w-]+$/.test(policy) && !existsSync(policy))
    throw misconfigured(`--policy: there is no file ${quote(policy)}. ${namedPolicyAdvice(policy)}`);
  const saved = within('--policy', () => readFileUpTo(policy, MAX_POLICY_BYTES), 'config');
  const repaired = normalizeSaved(saved);
  if (!repaired.equals(saved)) {
    say(
      `Warning: ${policy} has a byte-order mark, UTF-16 or CRLF, which other tools refuse. Save it as UTF-8 with LF.`,
    );
  }
  return within(policy, () => Policy.parse(repaired)).withLogs(key);
}
