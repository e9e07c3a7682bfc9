// This is the one list of the cases in which a peer answers otherwise than we do. docs/interop.md sums it up.

import { expect } from 'vitest';

/** For each peer, the case, our answer and theirs. The comment above each gives the basis for our answer. */
const DIFFERENCES = {
  litewitness: [
    // tlog-witness: size zero "MUST have the root hash of the empty tree", or 422.
    'size 0 with another root | 422 | 200',
    // tlog-witness: 422 "if the proof is not empty when the old size is zero".
    'a proof after `old 0` | 422 | 200',
    // tlog-witness: 403 if a line matches a trusted key "but the signature itself fails to verify".
    'a good line, then a bad one of the same key | 403 | 200',
    // tlog-witness: "an ASCII decimal with no leading zeroes".
    'an old size with a leading zero | 400 | 200',
    // tlog-witness: the same clause.
    'an old size with a plus sign | 400 | 200',
    // tlog-witness: a proof line "MUST encode a single hash in base64", and ends in U+000A.
    'a proof line that ends in CRLF | 400 | 200',
    // Our choice: a hash has one encoding.
    'a proof line with a padding bit set | 400 | 200',
    // Our choice, the same. litewitness stores the tree, and then fails to sign it.
    'a root with a padding bit set | 400 | 500',
    // signed-note: verifiers "MUST accept at least up to 16 signatures". litewitness reads 10 KiB.
    '16 signature lines, 15 of them ML-DSA | 200 | 500',
    // Our choice: signed-note advises a limit, and no status is specified.
    'a body over 128 KiB | 413 | 500',
    // tlog-cosignature: extension lines "are not included in the signed message" of ML-DSA, so both signatures are
    // valid.
    'extension lines under both log keys | 200 | 403',
    // Our choice: the signature is valid, but we do not cosign lines that the log has not signed.
    'extension lines under an ML-DSA log key alone | 400 | 403',
    // Our choice: we parse first. tlog-witness's 404 is for a checkpoint, which this is not.
    'a malformed checkpoint of an unknown origin | 400 | 404',
    // Our choice, the same.
    'a malformed checkpoint with a bad signature | 400 | 403',
  ],
  'transparency-dev/witness': [
    // tlog-witness: the checkpoint may have "signatures from the witness's key(s)".
    'both cosignatures | 200 | 400',
    // tlog-witness: leaving out others' signatures is only a SHOULD.
    "the log's signature too | 200 | 400",
    // tlog-witness: "a valid cosignature from one of its own keys". We take it only on the latest tree.
    'the Ed25519 cosignature alone | 200 | 403',
    // tlog-witness: 404 "if the checkpoint origin is unknown". The cosignature fails too, and no order is
    // specified.
    'an unknown origin | 404 | 403',
    // tlog-witness: "an ASCII decimal with no leading zeroes", or 400.
    'a start with a leading zero | 400 | 200',
    // tlog-witness: the line "MUST be the Merkle Tree hash of the subtree", or 400.
    'a short hash | 400 | 422',
  ],
  'sigsum-go': [
    // tlog-policy and Sigsum's: "The only allowed control characters are tab and newline". Our command repairs the
    // file, and warns.
    'CRLF line ends | refuses | accepts',
    // Our choice: we read tlog-policy's "written in decimal" as digits only.
    'a threshold with a plus sign | refuses | accepts',
    // tlog-policy: "Public keys are written in vkey format". Sigsum's policies have hex keys.
    'a vkey | accepts | refuses',
    // Our choice: both specifications leave limits to the implementation.
    'a line over 64 KiB | accepts | refuses',
    // signed-note: if a known key's signature fails, "clients SHOULD reject the whole note".
    'a bad cosignature that the quorum does not need | refuses | accepts',
  ],
};

export const listedPeers = () => Object.keys(DIFFERENCES);

/** Takes all the `{ name, ours, theirs }` seen with a peer. Fails on an unlisted difference, and on a stale one. */
export function expectListed(peer, outcomes) {
  const show = ({ name, ours, theirs }) => `${name} | ${ours} | ${theirs}`;
  const seen = outcomes.filter(({ ours, theirs }) => ours !== theirs).map(show);
  expect([...new Set(seen)].sort(), `the differences from ${peer}`).toEqual(DIFFERENCES[peer].toSorted());
}
