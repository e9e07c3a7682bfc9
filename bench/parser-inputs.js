// The inputs of `npm run bench:parsers`. Each case is a parser, the shape of its input, the usual count and the count
// at the limit, and a function from a count to an input. `refused` marks an input that must fail with those words.

import { parseKeyFile } from '../dist/signers/key-file.js';
import { publicKeyBlob } from '../dist/signers/openssh.js';
import { parsePkcs11Uri } from '../dist/signers/pkcs11/uri.js';
import { normalizeSaved } from '../dist/signers/saved-text.js';
import { parseJson } from '../dist/src/config/json.js';
import { checkConfig } from '../dist/src/config/load.js';
import { parseAddCheckpoint, parseSignCheckpoint } from '../dist/src/formats/add-checkpoint.js';
import { parseSignedCheckpoint } from '../dist/src/formats/checkpoint.js';
import { base64, hex } from '../dist/src/formats/encoding.js';
import { parseLogList } from '../dist/src/formats/log-list.js';
import { parseNote } from '../dist/src/formats/note.js';
import { parsePolicyFile } from '../dist/src/formats/policy.js';
import { parsePublicKey } from '../dist/src/formats/public-key.js';
import { parseSignSubtree } from '../dist/src/formats/sign-subtree.js';
import { parseSigsumProof } from '../dist/src/formats/sigsum.js';
import { encodeSth, parseSth } from '../dist/src/formats/sth.js';
import { parseTlogProof } from '../dist/src/formats/tlog-proof.js';
import { encodeVkey, makeVkey, parseVkey } from '../dist/src/formats/vkey.js';
import { readLitewitness, readOmniwitness } from '../dist/src/operations/import/witnesses.js';
import { sha256 } from '../dist/src/sha256.js';
import { memorySigner } from '../dist/src/testing.js';
import { databaseOf, LITEWITNESS, OMNIWITNESS } from '../test/fuzz/databases.js';
import { KEY_FILES } from '../test/support/key-files.js';

const MiB = 2 ** 20;
const list = (count, item) => Array.from({ length: count }, (_, i) => item(i));
const lines = (count, line) => list(count, (i) => `${line(i)}\n`).join('');
const latin1 = (text) => Buffer.from(text, 'latin1');
const hash = (i) => sha256(Buffer.from(`${i}`));
const { publicKey } = memorySigner('ed25519', 'bench');
const vkey = (name) => encodeVkey(makeVkey(`${name}`, 1, publicKey));
const [root, signature] = [base64(hash(0)), hex(hash(0)).repeat(2)];

const text = (origin, extensions) => `${origin}\n7\n${root}\n${'x\n'.repeat(extensions)}`;
const line = (bytes) => `— witness.example ${base64(Buffer.alloc(bytes))}\n`;
const note = (extensions, origin = 'log') => `${text(origin, extensions)}\n${line(68)}`;
const extensions = (parser, head) => [
  parser,
  'extension lines',
  100,
  64_000,
  (n) => Buffer.from(head + note(n)),
];

const policy = (count, name) =>
  latin1(`${lines(count, (i) => `witness ${name}${i} ${hex(hash(i))}`)}quorum none`);
const config = (count) =>
  JSON.stringify({
    name: 'w.example',
    keys: [{ backend: 'file', algorithm: 'ed25519', path: 'key.pem' }],
    state: 'state.db',
    logs: list(count, (i) => ({ keys: [vkey(`log.example/${i}`.padEnd(260, 'x'))] })),
  });
const parseConfig = (input) => checkConfig('config.json', parseJson(input));
const sigsumProof = (count) =>
  `version=2\nlog=${hex(hash(0))}\nleaf=${hex(hash(0))} ${signature}\n\n` +
  `size=1\nroot_hash=${hex(hash(0))}\nsignature=${signature}\n` +
  lines(count, (i) => `cosignature=${hex(hash(i))} 1 ${signature}`);
const sth = encodeSth({ size: 7n, timestamp: 1n, root: hash(0), signature: hash(1) });
const logList = (count) =>
  Buffer.from(`logs/v0\n${lines(count, (i) => `vkey ${vkey(`log.example/${i}`)}\nqpd 24\ncontact a`)}`);

/** Databases have no limit. They are measured with 40,000 rows, or with a note as large as a request. */
const database = (parser, schema, shape, usual, most, rows) => [
  parser,
  shape,
  usual,
  most,
  (n) => databaseOf(schema, rows(n)),
  { inFile: true },
];

export const CASES = [
  [parseNote, 'signature lines', 3, 100, (n) => Buffer.from(`a note\n\n${line(950).repeat(n)}`)],
  extensions(parseSignedCheckpoint, ''),
  extensions(parseAddCheckpoint, `old 3\n\n`),
  [parseSignCheckpoint, 'extension lines', 100, 64_000, (n) => Buffer.from(`old 0\n\n${text('log', n)}`)],
  extensions(parseSignSubtree, `subtree 0 2\n${root}\n\n`),
  extensions(parseTlogProof, `c2sp.org/tlog-proof@v1\nindex 1\n\n`),
  [parseSigsumProof, 'cosignatures', 3, 100, sigsumProof],
  [parseSth, 'spaces', 100, 130_000, (n) => sth.replace(':', `${' '.repeat(n)}:`)],
  [parseVkey, 'a long name', 30, 4040, (n) => vkey('n'.repeat(n))],
  [
    parsePublicKey,
    'a comment',
    30,
    16_000,
    (n) => `ssh-ed25519 ${base64(publicKeyBlob(publicKey))} ${'c'.repeat(n)}`,
  ],
  [parseKeyFile, 'empty lines', 100, 64_000, (n) => Buffer.from(`${KEY_FILES[0][2]}${'\n'.repeat(n)}`)],
  [parsePkcs11Uri, 'escapes', 20, 2700, (n) => `pkcs11:token=t;id=${'%01'.repeat(n)}?module-path=/m.so`],
  [normalizeSaved, 'CRLF', 1000, 16 * MiB, (n) => Buffer.from('\r\n'.repeat(n))],
  [parsePolicyFile, 'witnesses', 10, 4096, (n) => policy(n, 'w')],
  [parsePolicyFile, 'long names, not UTF-8', 10, 4096, (n) => policy(n, '\xff'.repeat(4000))],
  [
    parsePolicyFile,
    'one name, not UTF-8',
    5000,
    16 * MiB - 100,
    (n) => policy(1, '\xff'.repeat(n)),
    { refused: 'larger than 4096' },
  ],
  [
    parsePolicyFile,
    'one key, not UTF-8',
    5000,
    16 * MiB - 100,
    (n) => latin1(`log ${'\xff'.repeat(n)}`),
    { refused: 'not valid UTF-8' },
  ],
  [parseLogList, 'logs', 100, 200_000, logList],
  [
    parseLogList,
    'one origin, not UTF-8',
    100,
    32 * MiB - 200,
    (n) => latin1(`logs/v0\nvkey ${vkey('a')}\norigin ${'\xff'.repeat(n)}\nqpd 1\ncontact a\n`),
  ],
  [parseConfig, 'logs', 10, 50_000, config],
  database(readLitewitness, LITEWITNESS, 'logs', 100, 40_000, (n) =>
    list(n, (i) => ['log', `log/${i}`, 7, root]),
  ),
  database(readLitewitness, LITEWITNESS, "one log's keys", 100, 40_000, (n) =>
    list(n, (i) => ['key', 'log', vkey(i)]),
  ),
  database(readOmniwitness, OMNIWITNESS, 'logs', 100, 40_000, (n) =>
    list(n, (i) => ['chkpts', `${i}`, note(0, `log/${i}`)]),
  ),
  database(readOmniwitness, OMNIWITNESS, "one note's lines", 20, 2000, (n) => [
    ['chkpts', 'a', note(16 * n) + line(5).repeat(n)],
  ]),
];
