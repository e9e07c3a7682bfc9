import { normalizeSaved } from '../../signers/saved-text.ts';
import { loadConfig } from '../config/load.ts';
import { openEngine } from '../config/open.ts';
import type { Engine } from '../engine/engine.ts';
import { CosignerError, misconfigured, within } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { encodeAddCheckpoint } from '../formats/add-checkpoint.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { parseProofLines } from '../formats/proof-lines.ts';
import { MAX_INPUT_BYTES, signedText } from '../formats/text.ts';
import { command, config, value } from './command.ts';
import { readInput, write } from './io.ts';
import { prompt } from './prompt.ts';

export default command({
  usage: '[FILE]',
  operands: [0, 1],
  options: { config, proof: value('The consistency proof from the stored tree, one base64 hash a line') },
  examples: [
    ['cosign request.txt', 'Take an add-checkpoint body, and print the cosigned checkpoint'],
    [
      'cosign checkpoint --proof proof.txt',
      'Take a signed checkpoint, with a proof from the size that "cosigner logs" shows',
    ],
  ],
  async run(options, [file]) {
    const loaded = loadConfig(options.config);
    const text = signedText(await readInput(file), 'the input');
    // An origin may start with "old " too, but a size follows it.
    const isRequest = /^old .*\n(?!\d+\n)/.test(text);
    if (isRequest && options.proof !== undefined)
      throw misconfigured('an add-checkpoint body has its own proof');
    const engine = await openEngine(loaded, { prompt });
    try {
      write((await engine.addCheckpoint(isRequest ? text : await request(engine, text, options.proof))).note);
    } finally {
      await engine.close();
    }
    return 0;
  },
});

async function request(engine: Engine, text: string, proofFile: string | undefined): Promise<string> {
  const { origin, size } = parseSignedCheckpoint(text);
  const stored = (await engine.state.read(engine.logs.find(origin))).head?.size ?? 0n;
  if (proofFile === undefined && stored > 0n && stored < size) {
    throw new CosignerError(
      'inconsistent',
      `give a consistency proof from size ${stored} to ${size} with --proof`,
    );
  }
  const proof = proofFile === undefined ? [] : readProof(proofFile);
  return encodeAddCheckpoint({ oldSize: stored < size ? stored : size, proof }, text);
}

function readProof(file: string): Uint8Array[] {
  const text = normalizeSaved(readFileUpTo(file, MAX_INPUT_BYTES)).toString();
  return within(file, () => parseProofLines(text.split('\n').filter((line) => line !== '')));
}
