// This file recognizes Sigstore bundles, which we do not verify, so that the refusal can say what the input is.

import { Buffer } from 'buffer';
import { malformed } from '../errors.ts';
import { type Input, MAX_INPUT_BYTES } from './text.ts';

/** The media type of a bundle, or the fields of the form that cosign wrote before there was one. */
const MARKS = /"application\\?\/vnd\.dev\.sigstore\.bundle|"(?:rekorBundle|SignedEntryTimestamp)"\s*:/;

export function refuseSigstoreBundle(input: Input): void {
  const start = input.slice(0, MAX_INPUT_BYTES);
  const text = typeof start === 'string' ? start : Buffer.from(start).toString();
  // A signed note may start like JSON. But it has signature lines, and no line of JSON starts with a dash.
  if (/^\s*\{/.test(text) && MARKS.test(text) && !text.includes('\n— ')) {
    throw malformed(
      'the input is a Sigstore bundle, which "cosign verify-blob" checks. We take a signed checkpoint, a .tlog-proof or a Sigsum proof',
    );
  }
}
