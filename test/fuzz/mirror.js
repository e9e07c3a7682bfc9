// What a mirror parses: uploads, entry bundles, and a root program's list of CAs. See targets.js for the form.

import assert from 'node:assert/strict';
import { toSpki } from '#dist/signers/algorithms.js';
import { fingerprint, parseVkey } from '#dist/src/formats/vkey.js';
import { parseBundle } from '#dist/src/mirror/bundle.js';
import { parseIssuers } from '#dist/src/mirror/issuers.js';
import { UploadParser } from '#dist/src/mirror/upload-parser.js';
import { uploadHeader, uploadLog } from '../../harness/uploads.js';

const log = uploadLog('log.example/é', 259, (index) => 'e'.repeat(index % 4));

async function readUpload(bytes, chunkBytes) {
  let at = 0;
  const parser = new UploadParser(async () =>
    at < bytes.length ? bytes.subarray(at, (at += chunkBytes)) : undefined,
  );
  const header = await parser.header();
  const packages = [];
  for (let next; (next = await parser.package(3));) packages.push(next);
  return { ...header, packages };
}

const der = toSpki('ml-dsa-44', Buffer.alloc(1312, 7));
const pem = `-----BEGIN PUBLIC KEY-----\n${Buffer.from(der).toString('base64')}\n-----END PUBLIC KEY-----\n`;
const issuer = (id, first) => ({ base_id: id, key_sha256: fingerprint(der), min_log_number: first });
const json = JSON.stringify({ issuers: [issuer('32473.1', 4), issuer('32473.2', 5)] });

function checkIssuers({ logs, skipped }) {
  for (const line of skipped) assert.match(line, /^\P{Cc}+$/u);
  for (const { origin, keys } of logs) {
    assert.match(origin, /^oid\/[\d.]{1,240}\.0\.[1-5]$/);
    assert.equal(parseVkey(keys[0]).name, origin.slice(0, -4));
  }
  return logs;
}

export const MIRROR_TARGETS = [
  {
    parser: UploadParser,
    binary: true,
    async call(bytes) {
      const whole = await readUpload(bytes, bytes.length);
      assert.deepEqual(await readUpload(bytes, 1 + (bytes.length % 40)), whole, 'the chunks must not matter');
      return whole;
    },
    seeds: [log.upload(256), log.upload(256, { lengthBytes: 2, ticket: 'ticket' }), log.upload(259)],
    encode: ({ origin, start, end, packages }) =>
      Buffer.concat([
        uploadHeader(origin, start, end),
        ...packages.flatMap(({ entries, proof }) => [entries, Buffer.of(proof.length), ...proof]),
      ]),
    check: ({ start, end, packages }) =>
      assert.ok(start <= end && packages.every(({ proof }) => proof.length <= 63)),
  },
  {
    parser: parseBundle,
    binary: true,
    call: (bytes) => parseBundle(bytes, 256n, 5),
    seeds: [log.entries(0, 5), log.entries(1, 9)],
    encode: ({ bytes }) => bytes,
    check: ({ leaves }) => assert.equal(leaves.length, 5 * 32),
  },
  {
    parser: parseIssuers,
    binary: true,
    // A NUL divides the two files. The logs cannot give them back, so the input is kept beside them.
    call(bytes) {
      const cut = bytes.indexOf(0);
      return { bytes, logs: checkIssuers(parseIssuers(bytes.subarray(0, cut), bytes.subarray(cut + 1))) };
    },
    seeds: [`${json}\0${pem}`, `${json}\0`],
    encode: ({ bytes }) => bytes,
  },
];
