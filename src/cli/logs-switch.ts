// `cosigner logs disable` stops cosigning a log and keeps its tree. `cosigner logs enable` goes on from that tree.

import { loadConfig, logsOf } from '../config/load.ts';
import { quote } from '../formats/text.ts';
import { isConfigured, setDisabled } from '../operations/edit-logs.ts';
import { type Command, command, config } from './command.ts';
import { say } from './io.ts';
import { withStateOf } from './open.ts';

export const disable = switchTo('disable', 'Refuse this log from now on, and keep its tree');
export const enable = switchTo('enable', 'Cosign this log again, from the tree that was kept');

function switchTo(verb: 'disable' | 'enable', meaning: string): Command {
  const disabled = verb === 'disable';
  return command({
    usage: 'ORIGIN',
    operands: [1, 1],
    options: { config },
    examples: [[`logs ${verb} 'go.sum database tree'`, meaning]],
    async run(options, [origin = '']) {
      const loaded = loadConfig(options.config);
      return withStateOf(loaded, async (state) => {
        const logs = logsOf(loaded, state);
        await setDisabled(state, logs, origin, disabled);
        if ((await logs.get(origin))?.disabled === disabled) {
          say(`${quote(origin)} is ${verb}d.`);
          return 0;
        }
        say(
          isConfigured(logs, origin)
            ? `${quote(origin)} is not ${verb}d, because its entry in the config overrides the state. Set "disabled": ${disabled} there, and send "cosigner serve" a SIGHUP.`
            : `${quote(origin)} stays disabled, because it has no key that we can use. Give it an entry in the config's "logs".`,
        );
        return 1;
      });
    },
  });
}
