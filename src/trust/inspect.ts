// This file describes what a file or a key contains, for `inspect`. It verifies no signature and no proof.

import { Buffer } from 'buffer';
import { normalizeSaved } from '../../signers/saved-text.ts';
import { malformed } from '../errors.ts';
import { parseAddCheckpoint, parseSignCheckpoint } from '../formats/add-checkpoint.ts';
import {
  originHash,
  parseSignedCheckpoint,
  type SignedCheckpoint,
  splitUnsignedCheckpoint,
} from '../formats/checkpoint.ts';
import { parseTimestamped } from '../formats/cosignature.ts';
import { base64, hex } from '../formats/encoding.ts';
import { type Kind, kindOf } from '../formats/kind.ts';
import { parseNote, parseSignatureLines, type SignatureLine } from '../formats/note.ts';
import { MAX_POLICY_BYTES, parsePolicyFile } from '../formats/policy.ts';
import { parsePublicKey } from '../formats/public-key.ts';
import { parseDigitallySigned } from '../formats/rfc6962.ts';
import { parseSignSubtree } from '../formats/sign-subtree.ts';
import { refuseSigstoreBundle } from '../formats/sigstore.ts';
import { parseSigsumProof } from '../formats/sigsum.ts';
import { type Input, lines, signedText, tooLarge } from '../formats/text.ts';
import { formatTime } from '../formats/time.ts';
import { parseTlogProof } from '../formats/tlog-proof.ts';
import { fingerprint, keyLabel, type KeyType, refusePrivateKey, sigsumOrigin } from '../formats/vkey.ts';

export type Fact = string | bigint | number | undefined | readonly Fact[] | Facts;
export interface Facts {
  readonly [name: string]: Fact;
}

export interface Inspection {
  readonly kind: Kind;
  readonly verified: false;
  /** What the input claims, for people to read. */
  readonly claims: Facts;
}

const TYPE_NAMES: Record<KeyType, string> = {
  0x01: '0x01, Ed25519 signatures of a log',
  0x02: '0x02, ECDSA signatures of a log',
  0x04: '0x04, timestamped Ed25519 cosignatures',
  0x05: '0x05, RFC 6962 tree heads',
  0x06: '0x06, ML-DSA-44 cosignatures',
};

/** Explains a key, note, checkpoint, request, proof or policy. It checks the form, and no signature or proof. */
export function inspect(input: Input): Inspection {
  if (Buffer.byteLength(input) > MAX_POLICY_BYTES) throw tooLarge('the input', MAX_POLICY_BYTES);
  const repaired = normalizeSaved(Buffer.from(input));
  refuseSigstoreBundle(repaired);
  const kind = kindOf(repaired.toString());
  // Only policies and keys are read in their normalized form. The other formats are signed, so their exact
  // bytes matter.
  return {
    kind,
    verified: false,
    claims: READERS[kind](kind === 'policy' || kind === 'key' ? repaired : Buffer.from(input)),
  };
}

const READERS: Record<Kind, (bytes: Buffer) => Facts> = {
  checkpoint: (bytes) => checkpoint(parseSignedCheckpoint(bytes)),
  'unsigned-checkpoint': (bytes) => checkpoint(splitUnsignedCheckpoint(signedText(bytes, 'the checkpoint'))),
  'signature-lines': (bytes) => ({
    signatures: parseSignatureLines(signedText(bytes, 'the reply')).map(signature),
  }),
  'add-checkpoint': (bytes) => growth(parseAddCheckpoint(bytes)),
  'sign-checkpoint': (bytes) => growth(parseSignCheckpoint(bytes)),
  note(bytes) {
    const { text, signatures } = parseNote(bytes);
    return { text: lines(text), signatures: signatures.map(signature) };
  },
  'sign-subtree'(bytes) {
    const { subtree, proof, checkpoint: reference } = parseSignSubtree(bytes);
    return {
      subtree: { ...subtree, hash: base64(subtree.hash) },
      proof: proof.map(base64),
      checkpoint: checkpoint(reference),
    };
  },
  'tlog-proof'(bytes) {
    const { extra, index, proof, checkpoint: signed } = parseTlogProof(bytes);
    return { extra: extra && base64(extra), index, proof: proof.map(base64), checkpoint: checkpoint(signed) };
  },
  'sigsum-proof'(bytes) {
    const { version, logKeyHash, submitterKeyHash, size, root, index, proof, cosignatures } =
      parseSigsumProof(bytes);
    const cosigners = cosignatures.map(({ keyHash, timestamp }) => ({
      keyHash,
      time: formatTime(timestamp),
    }));
    return {
      version,
      origin: sigsumOrigin(logKeyHash),
      size,
      root: hex(root),
      submitterKeyHash,
      index,
      proof: proof.map(hex),
      cosignatures: cosigners,
    };
  },
  policy(bytes) {
    const { logs, witnesses, groups, quorum } = parsePolicyFile(bytes);
    return {
      logs: logs.map(({ key, url }) => ({ key: keyLabel(key), type: TYPE_NAMES[key.type], url })),
      witnesses: witnesses.map(({ name, vkey, publicKey, url }) => ({
        name,
        key: vkey ? keyLabel(vkey) : hex(publicKey),
        type: TYPE_NAMES[vkey?.type ?? 0x04],
        url,
      })),
      groups: groups.map(({ name, threshold, members }) => ({
        name,
        threshold,
        members: members.map((member) => member.name),
      })),
      quorum: quorum?.name ?? 'none',
    };
  },
  key(bytes) {
    const text = bytes.toString().trim();
    refusePrivateKey(text);
    if (!/^(?:\S+|(?:ssh-|sigsum-policy=).*|-----BEGIN[^]*)$/.test(text))
      throw malformed('this is no key, note, checkpoint, request, proof or policy');
    const { algorithm, publicKey, vkey } = parsePublicKey(text);
    const named = vkey && { name: vkey.name, id: keyLabel(vkey).slice(-8), type: TYPE_NAMES[vkey.type] };
    return {
      ...named,
      algorithm: algorithm === 'spki' ? 'ECDSA or RSA' : algorithm,
      bytes: publicKey.length,
      sha256: fingerprint(publicKey),
    };
  },
};

function growth(request: ReturnType<typeof parseAddCheckpoint>): Facts {
  return {
    oldSize: request.oldSize,
    proof: request.proof.map(base64),
    checkpoint: checkpoint(request.checkpoint),
  };
}

function checkpoint({ origin, size, root, extensions, signatures }: SignedCheckpoint): Facts {
  return {
    origin,
    originHash: originHash(origin),
    size,
    root: base64(root),
    extensions,
    signatures: signatures.map(signature),
  };
}

/** A line does not state its type, so its length is all that there is to go by. */
function signature(line: SignatureLine): Facts {
  const bytes = line.signature.length;
  const facts = { key: keyLabel(line), bytes };
  const stamped = parseTimestamped(line.signature);
  if (bytes === 64) return { ...facts, looksLike: 'Ed25519' };
  if (line.signature[0] === 0x30) return { ...facts, looksLike: 'ECDSA' };
  if (stamped && (bytes === 72 || bytes === 2428)) {
    const time = stamped.timestamp === 0n ? 'none' : formatTime(stamped.timestamp);
    return { ...facts, looksLike: `${bytes === 72 ? 'Ed25519' : 'ML-DSA-44'} cosignature`, time };
  }
  if (!stamped || !parseDigitallySigned(stamped.signature)) return facts;
  return { ...facts, looksLike: 'RFC 6962 tree head', time: formatTime(stamped.timestamp / 1000n) };
}
