// Every parser, with good samples and a way back. A new parser is one more entry:
//   parser   the exported function
//   part     what is damaged, if the parser has several entries
//   call     how to call it, if it takes more than the input
//   binary   it takes bytes, not a string
//   seeds    inputs that parse
//   encode   from what it gives to an input that must mean the same
//   exact    that must be the very input
//   maxBytes where to cut inputs, if encoding could take them over the parser's limit
//   share    the part of the usual number of inputs that a slow one gets
//   check    asserts what else its callers rely on

import assert from 'node:assert/strict';
import { createECDH } from 'node:crypto';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { toSpki } from '#dist/signers/algorithms.js';
import { encodeKeyFile, parseKeyFile } from '#dist/signers/key-file.js';
import { decodePoint } from '#dist/signers/pkcs11/encodings.js';
import { parsePkcs11Uri } from '#dist/signers/pkcs11/uri.js';
import { normalizeSaved } from '#dist/signers/saved-text.js';
import { openTiles } from '#dist/src/client/tiles.js';
import { parseJson } from '#dist/src/config/json.js';
import { parseListenAddress } from '#dist/src/config/schema.js';
import { checkConfig } from '#dist/src/config/load.js';
import { parseRecord } from '#dist/src/state/anchor-record.js';
import {
  encodeAddCheckpoint,
  parseAddCheckpoint,
  parseSignCheckpoint,
} from '#dist/src/formats/add-checkpoint.js';
import {
  encodeCheckpoint,
  parseCheckpointText,
  parseSignedCheckpoint,
} from '#dist/src/formats/checkpoint.js';
import { encodeTimestamped, parseTimestamped } from '#dist/src/formats/cosignature.js';
import { base64, hex, parseBase64, parseDecimal, parseHash, parseHex } from '#dist/src/formats/encoding.js';
import { parseLogList, parseQpd } from '#dist/src/formats/log-list.js';
import { encodeNote, encodeSignatureLines, parseNote, parseSignatureLines } from '#dist/src/formats/note.js';
import { parsePolicyFile, parseWitnessVkey } from '#dist/src/formats/policy.js';
import { encodeProofLines, parseProofLines } from '#dist/src/formats/proof-lines.js';
import { encodePublicKey, parsePublicKey } from '#dist/src/formats/public-key.js';
import { parseSpki } from '#dist/src/formats/spki.js';
import { parseDigitallySigned } from '#dist/src/formats/rfc6962.js';
import { encodeSignSubtree, parseSignSubtree } from '#dist/src/formats/sign-subtree.js';
import { parseBareReply } from '#dist/src/formats/subtree-reply.js';
import { parseSigsumProof } from '#dist/src/formats/sigsum.js';
import { encodeSth, parseSth } from '#dist/src/formats/sth.js';
import { parseSubmitters } from '#dist/src/formats/submitters.js';
import { lines, signedText } from '#dist/src/formats/text.js';
import { parseDuration } from '#dist/src/formats/time.js';
import { encodeTlogProof, parseTlogProof } from '#dist/src/formats/tlog-proof.js';
import { encodeVkey, makeVkey, parseLogKey, parseVkey } from '#dist/src/formats/vkey.js';
import { authority } from '#dist/src/server/listen.js';
import { toHeader } from '#dist/src/store/rows.js';
import { memoryLog } from '#dist/src/testing.js';
import { inspect } from '#dist/src/trust/inspect.js';
import { KEY_FILES } from '../support/key-files.js';
import { sha256 } from '../support/logs.js';
import { AGENT_TARGETS } from './agent.js';
import { DATABASE_TARGETS } from './databases.js';
import { MIRROR_TARGETS } from './mirror.js';

const hash = sha256('fuzz');
const long = Buffer.concat([hash, hash]);
const log = memoryLog('log.example/a', 'fuzz').append(...'abcdefg');
const unsigned = `a log\n7\n${base64(hash)}\nan extension\n`;
const signatures = `— log.example/a ${base64(long)}\n— é AAAAAAA=\n`;
const notes = [log.checkpoint(), `${unsigned}\n${signatures}`];
const proofLines = encodeProofLines(log.proof(0n, 3n));
const tlogProofs = [undefined, hash].map((extra) =>
  encodeTlogProof({ extra, index: 2n, proof: [hash] }, notes[1]),
);

const p256 = createECDH('prime256v1');
p256.setPrivateKey(hash);
const spki = Buffer.from(
  `3059301306072a8648ce3d020106082a8648ce3d030107034200${p256.getPublicKey('hex')}`,
  'hex',
);
const vkey = (type, key) => encodeVkey(makeVkey('key.example/k', type, key));
const witnessKeys = [vkey(4, hash), vkey(6, Buffer.alloc(1312, hash))];
const vkeys = [log.vkey, vkey(2, spki), vkey(5, spki), ...witnessKeys];
const publicKeys = [
  ...vkeys,
  base64(spki),
  ...['hex', 'openssh', 'pem'].map((form) => encodePublicKey(parsePublicKey(log.vkey), form)),
];

const policy = `# a policy
log ${log.vkey} https://log.example/a
log ${hex(hash)}
witness a ${witnessKeys[0]} https://a.example
witness b ${hex(sha256('b'))}
witness c ${hex(sha256('c'))}
group inner any a b
group outer 2 inner c
quorum outer
`;

/** Names are opaque octets, which are kept only in a form for showing, so each is named after its place. */
function encodePolicy({ logs, witnesses, groups, quorum }) {
  const name = (member) => (member ? `n${[...witnesses, ...groups].indexOf(member)}` : 'none');
  return [
    ...logs.map(({ key, url = '' }) => `log ${encodeVkey(key)} ${url}`),
    ...witnesses.map(
      (w) => `witness ${name(w)} ${w.vkey ? encodeVkey(w.vkey) : hex(w.publicKey)} ${w.url ?? ''}`,
    ),
    ...groups.map((group) => `group ${name(group)} ${group.threshold} ${group.members.map(name).join(' ')}`),
    `quorum ${name(quorum)}`,
  ].join('\n');
}

function withoutNames(parsed) {
  for (const member of [...parsed.witnesses, ...parsed.groups]) delete member.name;
  for (const entry of parsed.logs) delete entry.line;
  return parsed;
}

function encodeLogList(logs) {
  const entries = logs.flatMap(({ origin, keys, qpd }) =>
    keys.map((key) => `vkey ${key}\norigin ${origin}\n${qpd ? `qpd ${qpd}\n` : ''}contact a\n`),
  );
  return `logs/v0\n${entries.join('')}`;
}

function encodeSigsumProof(p) {
  const leaf = [...(p.shortChecksum ? [hex(p.shortChecksum)] : []), p.submitterKeyHash, hex(p.leafSignature)];
  return [
    `version=${p.version}\nlog=${p.logKeyHash}\nleaf=${leaf.join(' ')}\n`,
    `size=${p.size}\nroot_hash=${hex(p.root)}\nsignature=${hex(p.signature)}`,
    ...p.cosignatures.map((c) => `cosignature=${c.keyHash} ${c.timestamp} ${hex(c.signature)}`),
    ...(p.size === 1n ? [] : [`\nleaf_index=${p.index}`, ...p.proof.map((node) => `node_hash=${hex(node)}`)]),
    '',
  ].join('\n');
}

const sigsumProofs = [
  { version: 2, size: 5n },
  { version: 1, size: 1n, shortChecksum: hash.subarray(0, 2) },
].map((fields) =>
  encodeSigsumProof({
    ...{
      logKeyHash: hex(hash),
      submitterKeyHash: hex(hash),
      leafSignature: long,
      root: hash,
      signature: long,
    },
    ...{
      cosignatures: [{ keyHash: hex(hash), timestamp: 1000n, signature: long }],
      index: 1n,
      proof: [hash],
    },
    ...fields,
  }),
);

const uris = [
  'pkcs11:token=a%20b;object=key;id=%01%ff;type=private?module-path=/lib/m.so&pin-source=file:///run/pin',
  'pkcs11:slot-id=07;library-version=2;serial=1?module-name=softhsm2&pin-source=env:PIN',
];

function encodeUri({ token, key, module, pinSource, ignored }) {
  const escape = (value) => hex(Buffer.from(value)).replace(/../g, '%$&');
  const list = (fields, separator) =>
    Object.entries(fields)
      .flatMap(([name, value]) => (value === undefined ? [] : `${name}=${escape(value)}`))
      .join(separator);
  const pin = pinSource && ('env' in pinSource ? `env:${pinSource.env}` : `file:${pinSource.file}`);
  const query = { 'module-path': module.path, 'module-name': module.name, 'pin-source': pin };
  return `pkcs11:${list({ ...token, object: key.label, id: key.id }, ';')}?${[list(query, '&'), ...ignored.map((name) => `${name}=`)].join('&')}`;
}

const configs = [
  readFileSync(new URL('../../config.example.json', import.meta.url)),
  JSON.stringify({
    name: 'w.example',
    keys: [
      { backend: 'pkcs11', algorithm: 'ed25519', uri: uris[1], mechanism: '0x1057', publicKey: hex(hash) },
    ],
    ...{ state: 's.db', listen: '[::1]:80', pathPrefix: '/w', retiredKeys: [witnessKeys[0]] },
    anchor: { backend: 'file', path: 'a.db', everySeconds: 0.5 },
    logs: [
      { keys: [vkeys[1], hex(hash)], origin: 'a log', qpd: 5 },
      { origin: 'ours', own: true },
    ],
  }),
];

/** Proves from a folder whose one tile, partial or full, holds these bytes. */
async function proveFromTile(bytes) {
  const folder = mkdtempSync(join(tmpdir(), 'cosigner-'));
  try {
    mkdirSync(join(folder, 'tile/0/000.p'), { recursive: true });
    writeFileSync(join(folder, bytes.length > 4096 ? 'tile/0/000' : 'tile/0/000.p/7'), bytes);
    return await openTiles(folder).consistencyProof({ size: log.size, root: log.hash() }, 3n);
  } finally {
    rmSync(folder, { recursive: true });
  }
}
const tile = Buffer.concat([...'abcdefg'].map((leaf) => sha256([0], leaf)));

const named = (parser) => ({ parser, call: (text) => parser(text, 'the field') });
const afterSignedText = (parser) => ({
  parser,
  binary: true,
  call: (bytes) => parser(signedText(bytes, 'it')),
});
const signed = (encode) => (parsed) => encode(parsed, encodeNote(parsed.checkpoint));
const requests = [log.request(), log.request(3n)];
const subtreeRequest = log.subtreeRequest(4n, 6n, notes[1]);
const progress = { writer: 3, other: 1 };

function checkCounts(counts) {
  assert.equal(Object.getPrototypeOf(counts), Object.prototype);
  assert.ok(Object.values(counts).every(Number.isSafeInteger));
}

const record = { format: 1, name: 'w', keys: ['ab'], state: 's', signed: true };
const identity = { name: 'w', id: 'i', revision: 1, keys: { ab: 'cd' } };
const tally = { count: 2, pruned: 1, milestones: [[3, 2]] };

export const TARGETS = [
  { ...named(parseDecimal), seeds: ['0', '9223372036854775807'], encode: String, exact: true },
  { ...named(parseBase64), seeds: ['AA==', base64(long)], encode: base64 },
  { ...named(parseHash), seeds: [base64(hash)], encode: base64, exact: true },
  { parser: parseHex, call: (text) => parseHex(text, 4, 'it'), seeds: ['00aaFF19'], encode: hex },
  { ...named(signedText), binary: true, seeds: notes, encode: String, exact: true },
  {
    parser: parseDuration,
    seeds: ['90s', '1.5h', '7d'],
    encode: encodeDuration,
    call: (text) => Math.round(parseDuration(text) * 1000),
  },
  { parser: parseNote, binary: true, seeds: notes, encode: encodeNote },
  { ...afterSignedText(parseSignatureLines), seeds: [signatures], encode: encodeSignatureLines },
  { ...afterSignedText(parseCheckpointText), seeds: [unsigned], encode: encodeCheckpoint, exact: true },
  { parser: parseSignedCheckpoint, binary: true, seeds: notes, encode: encodeNote },
  {
    parser: parseProofLines,
    call: (text) => parseProofLines(lines(text)),
    seeds: [proofLines],
    encode: encodeProofLines,
  },
  { parser: parseAddCheckpoint, binary: true, seeds: requests, encode: signed(encodeAddCheckpoint) },
  {
    parser: parseSignCheckpoint,
    binary: true,
    seeds: [log.unsignedRequest(3n), `old 0\n\n${unsigned}\n`],
    encode: (request) => encodeAddCheckpoint(request, request.checkpoint.text),
  },
  { parser: parseSignSubtree, binary: true, seeds: [subtreeRequest], encode: signed(encodeSignSubtree) },
  {
    parser: parseBareReply,
    call: (text) => parseBareReply(text, { name: 'witness.example', keyId: 1 }),
    seeds: [`${base64(Buffer.alloc(2420, 7))}\n`],
    encode: (line) => (line ? base64(line.signature.subarray(8)) : ''),
  },
  { parser: parseTlogProof, binary: true, seeds: tlogProofs, encode: signed(encodeTlogProof) },
  { parser: parseSigsumProof, binary: true, seeds: sigsumProofs, encode: encodeSigsumProof },
  {
    parser: parseTimestamped,
    binary: true,
    seeds: [Buffer.alloc(12, 0x7f)],
    encode: encodeTimestamped,
    exact: true,
  },
  {
    parser: parseDigitallySigned,
    binary: true,
    seeds: [Buffer.of(4, 3, 0, 2, 7, 7), Buffer.of(4, 1, 0, 0)],
    encode: ({ algorithm, signature: { length }, signature }) =>
      Buffer.of(4, { rsa: 1, ec: 3 }[algorithm], length >> 8, length & 255, ...signature),
    exact: true,
  },
  {
    parser: parseSth,
    seeds: [encodeSth({ size: 2n ** 60n, timestamp: 5n, root: hash, signature: long })],
    encode: encodeSth,
  },
  {
    parser: parseLogList,
    binary: true,
    call: (bytes) => parseLogList(bytes).logs,
    seeds: [
      `# a list\n${encodeLogList([{ origin: 'a log', keys: vkeys.slice(0, 2), qpd: 24 }])}vkey ${log.vkey}\nqpd 1\ncontact b`,
    ],
    encode: encodeLogList,
  },
  { parser: parseVkey, seeds: vkeys, encode: encodeVkey },
  { parser: parseLogKey, seeds: [log.vkey, hex(hash)], encode: encodeVkey },
  { parser: parseWitnessVkey, seeds: witnessKeys, encode: encodeVkey },
  {
    parser: parsePublicKey,
    seeds: publicKeys,
    encode: (key) => encodePublicKey(key, key.vkey ? 'vkey' : 'pem'),
  },
  {
    parser: parseSubmitters,
    seeds: [
      `# keys\n${hex(hash)}\n\nsigsum-policy="a" ${encodePublicKey(parsePublicKey(log.vkey), 'openssh')}\n`,
    ],
    encode: (keys) =>
      keys
        .map((key) =>
          key.vkey
            ? encodeVkey(key.vkey)
            : `${key.policyName ? `sigsum-policy="${key.policyName}" ` : ''}${encodePublicKey(key, 'openssh')}`,
        )
        .join('\n'),
  },
  {
    parser: parsePolicyFile,
    binary: true,
    call: (bytes) => withoutNames(parsePolicyFile(bytes)),
    seeds: [policy, 'quorum none'],
    encode: encodePolicy,
  },
  {
    // It explains, and so has no way back. This runs it for its refusals, on every kind of input.
    parser: inspect,
    binary: true,
    call: (bytes) => inspect(bytes) && bytes,
    seeds: [
      ...notes,
      unsigned,
      signatures,
      ...requests,
      subtreeRequest,
      ...tlogProofs,
      ...sigsumProofs,
      policy,
      ...publicKeys,
    ],
    encode: (bytes) => bytes,
  },
  {
    parser: openTiles,
    binary: true,
    call: proveFromTile,
    share: 0.05,
    seeds: [tile, Buffer.concat([tile], 8192)],
    // Whatever proof it gives must be the one from the whole tile.
    encode: () => tile,
  },
  { parser: parseKeyFile, binary: true, seeds: KEY_FILES.map(([, , text]) => text), encode: encodeKeyFile },
  {
    parser: normalizeSaved,
    binary: true,
    call: (bytes) => `${normalizeSaved(bytes)}`,
    seeds: ['\ufeffa\r\nb\r', Buffer.from('\ufeffé\r\n', 'utf16le'), Buffer.from('ab\n', 'utf16le').swap16()],
    encode: (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
  },
  { parser: parsePkcs11Uri, seeds: uris, encode: encodeUri, maxBytes: 800 },
  {
    parser: decodePoint,
    binary: true,
    seeds: [hash, Buffer.of(4, 32, ...hash), Buffer.of(3, 33, 0, ...hash), toSpki('ed25519', hash)],
    encode: (key) => key,
    check: (key) => assert.equal(key.length, 32),
  },
  { parser: parseSpki, binary: true, seeds: [spki], check: (key) => assert.equal(typeof key.type, 'string') },
  { parser: parseQpd, seeds: ['1', '86400'], encode: String, exact: true },
  { parser: parseListenAddress, seeds: ['7380', '[::1]:80', 'host.example:0'], encode: authority },
  { parser: parseJson, seeds: configs, encode: JSON.stringify },
  {
    parser: checkConfig,
    call: (text) => checkConfig('config.json', parseJson(text)),
    seeds: configs,
    encode: (config) =>
      JSON.stringify({ ...config, file: undefined }, (_, value) =>
        value?.port === undefined ? value : authority(value),
      ),
  },
  {
    parser: parseRecord,
    seeds: [
      { ...record, writer: 'w', progress },
      { ...record, writer: 'journal', progress: { [hex(hash)]: 7 } },
    ].map((seed) => JSON.stringify(seed)),
    encode({ id, index, hash, commits, name, role, keys, signed }) {
      const position = commits
        ? { writer: 'w', progress: commits[0], ledger: commits[1] }
        : { writer: 'journal', progress: { [hash]: index } };
      return JSON.stringify({ format: 1, name, role, keys, signed, state: id, ...position });
    },
    check({ index, commits = [] }) {
      assert.ok(Number.isSafeInteger(index));
      commits.forEach(checkCounts);
    },
  },
  {
    parser: toHeader,
    seeds: [
      { identity: { ...identity, formerIds: ['h'] }, revisions: 4, progress },
      {
        identity: { ...identity, formerIds: [{ id: 'h', through: 2 }], ledgerIds: ['l'] },
        ...{ index: 3, hash: hex(hash), horizon: 1, revisions: 4, logs: 0 },
        tallies: { signed: tally, repeated: tally },
      },
    ].map((seed) => JSON.stringify(seed)),
    encode: ({ header, old }) => JSON.stringify(header ?? old),
    check({ header, old }) {
      if (old) checkCounts(old.progress);
      else
        assert.ok([header.index, header.horizon, header.tallies.signed.pruned].every(Number.isSafeInteger));
      assert.equal(Object.getPrototypeOf((header ?? old).identity.keys), Object.prototype);
      assert.ok(Array.isArray((header ?? old).identity.formerIds));
    },
  },
  ...AGENT_TARGETS,
  ...DATABASE_TARGETS,
  ...MIRROR_TARGETS,
];

/** In the smallest unit that holds it exactly. */
function encodeDuration(ms) {
  const fits = ([, seconds]) => ms % seconds === 0 && ms / seconds < 1e12;
  const [unit, seconds] = Object.entries({ s: 1, m: 60, h: 3600, d: 86_400 }).find(fits);
  return `${(ms / seconds / 1000).toFixed(3)}${unit}`;
}
