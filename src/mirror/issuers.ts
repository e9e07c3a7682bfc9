// Reads a root program's list of CAs, as Chrome's draft policy 0.4.0 for Merkle Tree Certificates describes it:
// `cosigners.json`, and beside it `cosigners.pem` with their keys. Names and origins are those of c2sp.org/mtc-tlog.

import { fromSpki } from '../../signers/algorithms.ts';
import { normalizeSaved } from '../../signers/saved-text.ts';
import { readListFile } from '../client/log-list.ts';
import { malformed } from '../errors.ts';
import type { ListedLog, LogList } from '../formats/log-list.ts';
import { quote } from '../formats/text.ts';
import { encodeVkey, fingerprint, KeyType, makeVkey } from '../formats/vkey.ts';

const MAX_BYTES = 4 * 1024 * 1024;
/** The policy trusts no other log numbers. */
const LOG_NUMBERS = [1, 2, 3, 4, 5];

export async function readIssuers(location: string, stop: AbortSignal): Promise<LogList> {
  const keys = location.replace(/\.json(?=$|\?)/, '.pem');
  const [json, pem] = await Promise.all([
    readListFile(location, MAX_BYTES, stop),
    readListFile(keys, MAX_BYTES, stop),
  ]);
  return parseIssuers(json, pem);
}

export function parseIssuers(json: Uint8Array, pem: Uint8Array): LogList {
  const blocks = normalizeSaved(pem)
    .toString()
    .matchAll(/-----BEGIN PUBLIC KEY-----([^-]*)-----END/g);
  const keys = new Map(
    [...blocks].map(([, text = '']) => Buffer.from(text, 'base64')).map((der) => [fingerprint(der), der]),
  );
  const logs: ListedLog[] = [];
  const skipped: string[] = [];
  for (const [index, issuer] of issuersIn(json).entries()) {
    const {
      base_id: id,
      key_sha256: hash,
      min_log_number: first,
    } = Object(issuer) as Record<string, unknown>;
    if (typeof id !== 'string' || id.length > 200 || !/^\d+(?:\.\d+)*$/.test(id)) {
      skipped.push(`issuers[${index}]: its base_id must be numbers with dots between them`);
      continue;
    }
    const der = typeof hash === 'string' ? keys.get(hash.toLowerCase()) : undefined;
    const publicKey = der && fromSpki('ml-dsa-44', der);
    if (!publicKey) {
      skipped.push(
        `${quote(id)}: ${der ? 'its key is not ML-DSA-44' : 'the PEM file does not have its key'}`,
      );
      continue;
    }
    const name = `oid/1.3.6.1.4.1.${id}`;
    const vkey = encodeVkey(makeVkey(name, KeyType.mlDsaCosignature, publicKey));
    // A CA gets no budget, because the policy counts a refusal for its rate as our failure.
    for (const number of LOG_NUMBERS.filter((each) => typeof first !== 'number' || each >= first))
      logs.push({ origin: `${name}.0.${number}`, keys: [vkey], qpd: undefined });
  }
  return { logs, skipped };
}

function issuersIn(json: Uint8Array): unknown[] {
  try {
    const { issuers } = JSON.parse(normalizeSaved(json).toString()) as { issuers: unknown };
    if (Array.isArray(issuers)) return issuers as unknown[];
  } catch {
    // This is reported below, like a list without issuers.
  }
  throw malformed('a list of CAs must be a JSON object with an array "issuers"');
}
