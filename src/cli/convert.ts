// `cosigner convert` changes the format of a public key or a tree head.

import { normalizeSaved } from '../../signers/saved-text.ts';
import { misconfigured } from '../errors.ts';
import { KEY_FORMATS } from '../formats/public-key.ts';
import { checkpointToSth, convertKey, KEY_ROLES, sthToCheckpoint } from '../trust/convert.ts';
import { command, value } from './command.ts';
import { print, readInput, write } from './io.ts';
import { pastedKey } from './key-input.ts';

export default command({
  usage: '[FILE | KEY]',
  operands: [0, 1],
  options: {
    to: { ...value('The form to print'), choices: [...KEY_FORMATS, 'checkpoint', 'sth'], demandOption: true },
    name: value("For a vkey: the key's name"),
    type: { ...value('For a vkey: what the key signs'), choices: KEY_ROLES },
    key: value("For a tree head: the log's vkey of type 0x05, whose name is the origin"),
  },
  examples: [
    ['convert --to vkey --name witness.example.com/w1 --type cosignature key.pub', "Make a witness's vkey"],
    ['convert --to hex "$VKEY"', 'Give a key as a Sigsum policy wants it'],
    ['convert --to checkpoint --key "$VKEY" sth.json', 'Turn an RFC 6962 get-sth reply into a checkpoint'],
  ],
  async run({ to, name, type, key }, [file]) {
    const isTreeHead = to === 'checkpoint' || to === 'sth';
    if (isTreeHead !== (key !== undefined))
      throw misconfigured('--key goes with --to checkpoint and --to sth, which need it');
    if (to !== 'vkey' && (name ?? type) !== undefined)
      throw misconfigured('--name and --type go with --to vkey');
    const input = Buffer.from(pastedKey(file) ?? (await readInput(file)));
    const text = normalizeSaved(input).toString();
    if (to === 'sth') write(checkpointToSth(input, key ?? ''));
    else if (to === 'checkpoint') write(sthToCheckpoint(text, key ?? ''));
    else print(convertKey(text, to, { name, type }).split('\n'));
    return 0;
  },
});
