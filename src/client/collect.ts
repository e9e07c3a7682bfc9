// This is the client for add-checkpoint (c2sp.org/tlog-witness), with which a log collects cosignatures from
// a policy's witnesses.

import { CosignerError } from '../errors.ts';
import { encodeAddCheckpoint } from '../formats/add-checkpoint.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { parseDecimal } from '../formats/encoding.ts';
import { encodeNote, MAX_SIGNATURES, type SignatureLine } from '../formats/note.ts';
import type { Witness } from '../formats/policy.ts';
import { type Input, MAX_INPUT_BYTES, quote } from '../formats/text.ts';
import { sameKeyName } from '../formats/vkey.ts';
import { cosignaturesOf } from '../trust/judge.ts';
import { logSignatures } from '../trust/open.ts';
import { claimedKeys, logKeysFor, type Policy, witnessKey } from '../trust/policy.ts';
import type { Quorum } from '../quorum-report.ts';
import { gather, type GatherOptions, type WitnessRequest } from './gather.ts';
import type { Tiles } from './tiles.ts';

export interface CollectOptions extends GatherOptions {
  /** Where proofs come from: `openTiles`, or a log's own code. Without it, only new and up-to-date witnesses sign. */
  readonly tiles?: Pick<Tiles, 'consistencyProof'> | undefined;
  /**
   * The size of this log that each add-checkpoint URL last signed. Pass the same map each round, to avoid a
   * 409 and a second request.
   */
  readonly sizes?: Map<string, bigint> | undefined;
  /**
   * The expected origin, as for `verifyCheckpoint`. The log's signature is checked if the policy lists any
   * log.
   */
  readonly origin?: string | undefined;
}

export interface Collected {
  /** The checkpoint with the lines that it came with, and each new cosignature that verified. */
  readonly note: string;
  /** The caller must check `quorum.met`. A missed quorum is not an error, since a log may publish anyway. */
  readonly quorum: Quorum;
}

/** The number of times that a request is retried after a witness answers 409 with its own size. */
const MAX_CONFLICTS = 5;

/** A witness with a hex key chooses its own name, and must not fill the note with it. */
const MAX_NAME_BYTES = 255;

/** A note stays below the input limit, to leave room for the lines that a `.tlog-proof` puts before it. */
const MAX_NOTE_BYTES = MAX_INPUT_BYTES - 4096;

/** Asks all the policy's witnesses to cosign a checkpoint, with one request at a time to each URL. */
export async function collect(
  input: Input,
  policy: Policy,
  options: CollectOptions = {},
): Promise<Collected> {
  const checkpoint = parseSignedCheckpoint(input);
  const { origin, size, root, text } = checkpoint;
  const { sizes = new Map<string, bigint>(), tiles } = options;
  if (policy.logs.length > 0) logSignatures(checkpoint, logKeysFor(policy, origin, options.origin));
  else if (options.origin !== undefined && options.origin !== origin)
    throw new CosignerError('unknown-log', `the origin is ${quote(origin)}, not ${quote(options.origin)}`);
  const earlier = cosignaturesOf(checkpoint, policy.witnesses);
  const cosignatures = new Map<Witness, SignatureLine>(earlier);
  const witnessKeys = [...claimedKeys(policy.witnesses, checkpoint.signatures).keys()];
  const own = checkpoint.signatures.filter((line) => !witnessKeys.some((key) => sameKeyName(key, line)));
  const noteWith = (lines: Iterable<SignatureLine>): string =>
    encodeNote({ text, signatures: [...own, ...lines] });

  const requests = new Map<bigint, Promise<string>>();
  const isTrivial = (oldSize: bigint): boolean => oldSize === 0n || oldSize === size;
  async function requestFrom(oldSize: bigint, signal: AbortSignal): Promise<string> {
    const proof = isTrivial(oldSize) ? [] : await tiles?.consistencyProof({ size, root }, oldSize, signal);
    if (!proof) throw new Error(`it holds size ${oldSize}, and a proof from there needs the log's tiles`);
    return encodeAddCheckpoint({ oldSize, proof }, noteWith([]));
  }

  const witnessRequest: WitnessRequest = {
    route: 'add-checkpoint',
    known: new Map([...earlier].map(([witness, { timestamp }]) => [witness, { timestamp }])),
    async ask({ post, url, signal }) {
      const guess = sizes.get(url) ?? 0n;
      // The remembered size is dropped until the witness signs again. If no proof can be built from it,
      // keeping it would exclude the witness for ever.
      sizes.delete(url);
      let oldSize = guess === size || (guess < size && tiles) ? guess : 0n;
      for (let conflicts = 0; conflicts <= MAX_CONFLICTS; conflicts++) {
        const request = requests.get(oldSize) ?? requestFrom(oldSize, signal);
        requests.set(oldSize, request);
        const answer = await post(await request);
        if (answer.status === 200) sizes.set(url, size);
        if (answer.status !== 409) return answer;
        oldSize = parseDecimal(answer.body.toString().replace(/\n$/, ''), 'the size in its 409');
        if (oldSize > size)
          throw new CosignerError(
            'conflict',
            `it holds size ${oldSize}, which is above this checkpoint's ${size}`,
          );
      }
      throw new CosignerError('conflict', `it answered 409 ${MAX_CONFLICTS + 1} times`);
    },
    keep(witness, line) {
      if (!witness.vkey && Buffer.byteLength(line.name) > MAX_NAME_BYTES) return undefined;
      const key = witnessKey(witness, line.name);
      const timestamp = sameKeyName(key, line) ? key.verifyCheckpoint(checkpoint, line.signature) : undefined;
      // tlog-witness forbids a zero time here.
      if (!timestamp) return undefined;
      const lines = [...new Map(cosignatures).set(witness, line).values()];
      if (own.length + lines.length > MAX_SIGNATURES || Buffer.byteLength(noteWith(lines)) > MAX_NOTE_BYTES) {
        throw new Error('the note has no room for more signatures');
      }
      cosignatures.set(witness, line);
      return timestamp;
    },
  };
  const quorum = await gather(policy, witnessRequest, options);
  return { note: noteWith(policy.witnesses.flatMap((witness) => cosignatures.get(witness) ?? [])), quorum };
}
