// This file parses and encodes checkpoints (c2sp.org/tlog-checkpoint). A checkpoint is a signed note (see
// note.ts) whose text states the size and root of a log's tree:
//
//   the origin, which names the log
//   the tree size, in decimal
//   the root hash, in base64
//   any extension lines

import { Buffer } from 'buffer';
import { malformed } from '../errors.ts';
import { sha256 } from '../sha256.ts';
import { base64, hex, parseDecimal, parseHash } from './encoding.ts';
import { type Note, splitNote } from './note.ts';
import { type Input, lines, quote, signedText } from './text.ts';

export interface Checkpoint {
  readonly origin: string;
  readonly size: bigint;
  readonly root: Uint8Array;
  /** The lines after the root hash. */
  readonly extensions: readonly string[];
}

/** A checkpoint with signature lines that nobody has checked. */
export interface SignedCheckpoint extends Checkpoint, Note {}

export function checkOrigin(origin: string): void {
  // eslint-disable-next-line no-control-regex
  if (origin === '' || /[\p{Surrogate}\x00-\x1f]/u.test(origin)) {
    throw malformed(`the origin ${quote(origin)} must be one line of text, and not empty`);
  }
}

/** Returns the hash by which tlog-witness names a log in a URL. */
export function originHash(origin: string): string {
  return hex(sha256(Buffer.from(origin)));
}

/** The input must have passed `signedText`. */
export function parseCheckpointText(text: string): Checkpoint {
  const all = lines(text);
  const [origin, size, root, ...extensions] = all;
  if (origin === undefined || size === undefined || root === undefined) {
    throw malformed('a checkpoint needs three lines: origin, size and root hash');
  }
  if (all.includes('')) throw malformed("the checkpoint's text holds an empty line");
  return {
    origin,
    size: parseDecimal(size, 'the tree size'),
    root: parseHash(root, 'the root hash'),
    extensions,
  };
}

export function encodeCheckpoint({ origin, size, root, extensions }: Checkpoint): string {
  return `${origin}\n${size}\n${base64(root)}\n${extensions.map((line) => `${line}\n`).join('')}`;
}

export function parseSignedCheckpoint(input: Input): SignedCheckpoint {
  return splitSignedCheckpoint(signedText(input, 'the checkpoint'));
}

/** The input must have passed `signedText`. Signatures are checked, and made, over the re-encoded `text`. */
export function splitSignedCheckpoint(note: string): SignedCheckpoint {
  const { text, signatures } = splitNote(note);
  return withSignatures(parseCheckpointText(text), signatures);
}

/** The input must have passed `signedText`. It may end in the empty line that comes before signatures. */
export function splitUnsignedCheckpoint(text: string): SignedCheckpoint {
  if (text.includes('\n— ')) throw malformed('the checkpoint has signature lines, where it must be unsigned');
  return withSignatures(parseCheckpointText(text.endsWith('\n\n') ? text.slice(0, -1) : text), []);
}

export function withSignatures(checkpoint: Checkpoint, signatures: Note['signatures']): SignedCheckpoint {
  const { origin, size, root, extensions } = checkpoint;
  return { origin, size, root, extensions, text: encodeCheckpoint(checkpoint), signatures };
}
