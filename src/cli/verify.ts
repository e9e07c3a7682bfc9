// `cosigner verify` checks a checkpoint, a .tlog-proof or a Sigsum proof against a policy, offline.

import { createHash } from 'node:crypto';
import { CosignerError, malformed, misconfigured, within } from '../errors.ts';
import { chunksOf } from '../files.ts';
import { base64, parseHash, parseHex } from '../formats/encoding.ts';
import { kindOf } from '../formats/kind.ts';
import { refuseSigstoreBundle } from '../formats/sigstore.ts';
import { parseSubmitters } from '../formats/submitters.ts';
import { quote, signedText } from '../formats/text.ts';
import { parseDuration } from '../formats/time.ts';
import { isHexKey } from '../formats/vkey.ts';
import { type Verified, verifyCheckpoint, type VerifyOptions, verifyProof } from '../trust/judge.ts';
import type { Policy } from '../trust/policy.ts';
import { verifySigsumProof } from '../trust/sigsum.ts';
import { command, json, parsed, value } from './command.ts';
import { print, printJson, readInput } from './io.ts';
import { keyOrFile } from './key-input.ts';
import { namedPolicyAdvice, policyOptions, readPolicy } from './policy-input.ts';
import { quorumTree } from './quorum-tree.ts';

const leafOptions = {
  leaf: value('For a .tlog-proof: the file that holds the log entry'),
  'leaf-hash': value("For a .tlog-proof: the entry's Merkle hash, in hex or base64"),
  submitter: value("For a Sigsum proof: the submitter's public key, or a file of keys"),
  data: value('For a Sigsum proof: the file whose SHA-256 was submitted'),
  'raw-hash': value('For a Sigsum proof: the 32 bytes that were submitted, in hex or base64'),
};
type Given = Record<keyof typeof leafOptions, string | undefined>;

export default command({
  usage: '[FILE]',
  operands: [0, 1],
  options: {
    ...policyOptions,
    ...leafOptions,
    'max-age': value('Count only cosignatures this recent, such as 15m, 2h or 7d'),
    json,
  },
  examples: [
    ['verify --policy policy --max-age 1h checkpoint', 'Check that the quorum has cosigned in the last hour'],
    ['verify --policy policy --leaf entry entry.tlog-proof', 'Check that an entry is in a log'],
    [
      'verify --policy policy --submitter key.pub --data release.tgz release.tgz.proof',
      'Check a Sigsum proof',
    ],
    ['verify --key "$VKEY" checkpoint', "Check only the log's signature"],
  ],
  async run(options, [file]) {
    if (options.policy === undefined && !options.key?.length) refuseNamedPolicy(options.submitter);
    const policy = readPolicy(options);
    const maxAgeSeconds = parsed('--max-age', options['max-age'], parseDuration);
    try {
      const input = await readInput(file);
      refuseSigstoreBundle(input);
      const text = signedText(input, 'the input');
      const verified = verifyAny(text, policy, { origin: options.origin, maxAgeSeconds }, options);
      if (options.json) printJson({ valid: true, ...verified });
      else print(describe(verified));
      return 0;
    } catch (error) {
      if (!(error instanceof CosignerError) || error.code === 'config') throw error;
      if (options.json)
        printJson({ valid: false, code: error.code, reason: error.message, quorum: error.quorum });
      else if (error.quorum) print(['NOT VALID', ...quorumTree(error.quorum)]);
      throw error;
    }
  },
});

/** Sigsum's own tools would use the policy that the submitter's key names. */
function refuseNamedPolicy(submitter: string | undefined): void {
  const keys = parsed('--submitter', submitter, (text) => parseSubmitters(keyOrFile(text)));
  const name = keys?.find(({ policyName }) => policyName !== undefined)?.policyName;
  if (name !== undefined)
    throw misconfigured(`the submitter's key names the policy ${quote(name)}. ${namedPolicyAdvice(name)}`);
}

function verifyAny(text: string, policy: Policy, options: VerifyOptions, given: Given): Verified {
  const present = Object.keys(leafOptions)
    .filter((name) => given[name as keyof Given] !== undefined)
    .join(' ');
  const demand = (message: string, ...allowed: string[]): void => {
    if (!allowed.includes(present)) throw misconfigured(message);
  };
  const hashFrom = (file: string | undefined, prefix: string, flag: 'leaf-hash' | 'raw-hash'): Uint8Array => {
    if (file === undefined) return within(`--${flag}`, () => parseAnyHash(given[flag] ?? ''), 'config');
    const hash = createHash('sha256').update(prefix);
    for (const chunk of chunksOf(file)) hash.update(chunk);
    return hash.digest();
  };
  const kind = kindOf(text);
  switch (kind) {
    case 'tlog-proof':
      demand(
        'a .tlog-proof proves nothing without its leaf: give just one of --leaf and --leaf-hash',
        'leaf',
        'leaf-hash',
      );
      return verifyProof(text, policy, { ...options, leafHash: hashFrom(given.leaf, '\0', 'leaf-hash') });
    case 'sigsum-proof':
      demand(
        'a Sigsum proof proves nothing without its leaf: give --submitter, and just one of --data and --raw-hash',
        'submitter data',
        'submitter raw-hash',
      );
      return verifySigsumProof(text, policy, {
        ...options,
        submitter: keyOrFile(given.submitter ?? ''),
        message: hashFrom(given.data, '', 'raw-hash'),
      });
    case 'add-checkpoint':
    case 'sign-checkpoint':
    case 'sign-subtree':
    case 'unsigned-checkpoint':
    case 'signature-lines':
    case 'policy':
      throw malformed(`the input must be a signed checkpoint or a proof, but its kind is ${kind}`);
    default:
      demand('the input is not a proof, so it cannot show that a leaf is in the log', '');
      return verifyCheckpoint(text, policy, options);
  }
}

function parseAnyHash(text: string): Uint8Array {
  return isHexKey(text) ? parseHex(text, 32, 'the hash') : parseHash(text, 'the hash');
}

function describe({
  origin,
  size,
  root,
  extensions,
  signedBy,
  index,
  unauthenticated,
  quorum,
}: Verified): string[] {
  const { extra } = unauthenticated;
  return [
    `VALID: ${index === undefined ? '' : `leaf ${index} is in `}${quote(origin)} at size ${size}`,
    `root ${base64(root)}`,
    ...signedBy.map((key) => `signed by ${key}`),
    ...extensions.map((line) => `extension: ${line}`),
    ...unauthenticated.extensions.map((line) => `UNAUTHENTICATED extension: ${line}`),
    ...(extra ? [`UNAUTHENTICATED extra data: ${base64(extra)}`] : []),
    ...quorumTree(quorum),
  ];
}
