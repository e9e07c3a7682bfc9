// Keeps a mirror's files in an S3 bucket. It needs reads and listings that show every finished write, as AWS's do.

import { setTimeout as sleep } from 'node:timers/promises';
import { AwsV4Signer } from 'aws4fetch';
import { type Answer, below, exchange } from '../client/http.ts';
import { explain, misconfigured, within } from '../errors.ts';
import { hex } from '../formats/encoding.ts';
import { quote } from '../formats/text.ts';
import { sha256 } from '../sha256.ts';
import { eachAtOnce, headersFor, type Storage, type StoredFile, unavailable } from './storage.ts';

const DEADLINE_MS = 10_000;
/** The pause before each retry. S3 asks its clients to retry a 5xx, and every request here may safely be repeated. */
const PAUSES_MS = [100, 400];
/** The largest file is a bundle of 256 entries, each of 65,535 bytes and a length. */
const MAX_REPLY_BYTES = 256 * 65_537;
const MAX_PAGES = 100;

const ADVICE = new Map([
  ['InvalidAccessKeyId', 'Check AWS_ACCESS_KEY_ID'],
  ['SignatureDoesNotMatch', 'Check AWS_SECRET_ACCESS_KEY'],
  ['InvalidToken', 'Check AWS_SESSION_TOKEN'],
  ['ExpiredToken', 'Start again with a new AWS_SESSION_TOKEN'],
  ['AuthorizationHeaderMalformed', 'Check AWS_REGION'],
  ['RequestTimeTooSkewed', "Check this machine's clock"],
  ['NoSuchBucket', 'Create the bucket first'],
  // Without s3:ListBucket, AWS gives this answer for a missing object too.
  ['AccessDenied', 'Allow s3:GetObject, s3:PutObject, s3:DeleteObject and s3:ListBucket'],
]);

interface CallOptions {
  readonly body?: Uint8Array;
  readonly condition?: { 'if-match': string } | { 'if-none-match': string };
  /** The codes of the errors that the caller handles. */
  readonly expected?: readonly string[];
}

/** Any other 404 comes from a wrong endpoint or bucket, and must not pass for a lost file. */
const MAY_BE_MISSING = { expected: ['NoSuchKey'] };

export function s3Storage(place: string, env = process.env, deadlineMs = DEADLINE_MS): Storage {
  const [, bucket, path = ''] = /^s3:\/\/([a-z0-9][a-z0-9.-]*)((?:\/[\w-][\w.-]*)*)\/?$/.exec(place) ?? [];
  if (bucket === undefined)
    throw misconfigured('write s3://BUCKET/PREFIX, with only letters, digits, dots, dashes and underscores');
  const prefix = `${path}/`.slice(1);
  const { url, region } = locateBucket(bucket, env);
  const signing = { ...credentials(env), region, service: 's3', cache: new Map<string, ArrayBuffer>() };

  /** Throws unless S3 reports success or an expected error. The deadline covers the retries too. */
  async function call(method: string, target: string, options: CallOptions = {}): Promise<Answer> {
    const { body, condition, expected = [] } = options;
    const signal = AbortSignal.timeout(deadlineMs);
    // With the body's hash in the signature, the server refuses a body that was damaged on the way.
    const given = {
      ...(body && headersFor(target)),
      ...condition,
      'x-amz-content-sha256': hex(sha256(body ?? new Uint8Array())),
    };
    for (let attempt = 0; ; attempt++) {
      let mayPass = true;
      try {
        const signed = await new AwsV4Signer({
          ...signing,
          method,
          url: url + target,
          headers: given,
        }).sign();
        // A server that compresses its answer may weaken the ETag, which then matches nothing.
        const headers = { ...Object.fromEntries(signed.headers), 'accept-encoding': 'identity' };
        const answer = await exchange(signed.url, { method, headers, body, signal, limit: MAX_REPLY_BYTES });
        const { status } = answer;
        if (status === 200 || (status === 204 && method === 'DELETE')) return answer;
        // The rest of the body is never shown, because it can repeat the request with its session token.
        const code = /<Code>(\w{1,60})</.exec(answer.body.toString())?.[1] ?? '';
        if (expected.includes(code)) return answer;
        mayPass = status >= 500 || status === 429 || code === 'RequestTimeout' || code === 'OperationAborted';
        throw new Error(describeRefusal(answer, code, region));
      } catch (error) {
        const pauseMs = PAUSES_MS[attempt];
        if (!mayPass || signal.aborted || pauseMs === undefined)
          throw unavailable(`${place}: ${method}: ${explain(error)}`);
        await sleep(pauseMs);
      }
    }
  }

  async function read(file: string): Promise<Answer | undefined> {
    const answer = await call('GET', prefix + file, MAY_BE_MISSING);
    return answer.status === 200 ? answer : undefined;
  }

  async function swap([file, body]: StoredFile, old: Buffer | undefined): Promise<boolean> {
    const found = await read(file);
    if (found && !old?.equals(found.body)) return false;
    const condition = found ? { 'if-match': found.headers.get('etag') ?? '*' } : { 'if-none-match': '*' };
    const expected = ['PreconditionFailed', 'ConditionalRequestConflict', 'NoSuchKey', 'NotImplemented'];
    const { status } = await call('PUT', prefix + file, { body, condition, expected });
    if (status !== 501) return status === 200;
    // This server has no conditional writes.
    await call('PUT', prefix + file, { body });
    return true;
  }

  /** A page can be short, or even empty, although more follow. */
  async function list(folder: string): Promise<string[]> {
    const start = `${prefix}${folder}/`;
    const query = `?list-type=2&delimiter=%2F&prefix=${encodeURIComponent(start)}`;
    const names: string[] = [];
    for (let pages = 0, rest = ''; pages < MAX_PAGES; pages++) {
      const page = String((await call('GET', query + rest)).body);
      if (!page.includes('</ListBucketResult>')) break;
      names.push(...textsOf(page, 'Key').map((key) => key.slice(start.length)));
      // Consoles show a folder by making an object with the folder's own name.
      if (!textsOf(page, 'IsTruncated').includes('true')) return names.filter((name) => name !== '');
      const [token] = textsOf(page, 'NextContinuationToken');
      if (!token) break;
      rest = `&continuation-token=${encodeURIComponent(token)}`;
    }
    throw unavailable(`${place}: its listing cannot be read`);
  }

  return {
    name: place,
    get: async (file) => (await read(file))?.body,
    put: (files) => eachAtOnce(files, ([file, body]) => call('PUT', prefix + file, { body })),
    swap,
    list,
    remove: (folder, names) =>
      eachAtOnce(names, (name) => call('DELETE', `${prefix}${folder}/${name}`, MAY_BE_MISSING)),
  };
}

/**
 * The URL ends in a slash. AWS wants the bucket in the host's name, but its certificates cover no name with a dot.
 * Other servers take the bucket in the path, which needs no DNS entry.
 */
export function locateBucket(bucket: string, env: NodeJS.ProcessEnv): { url: string; region: string } {
  const region = env.AWS_REGION || env.AWS_DEFAULT_REGION || 'us-east-1';
  if (!/^[\w-]+$/.test(region)) throw misconfigured(`${quote(region)} is not a region. Check AWS_REGION`);
  const endpoint = env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL;
  if (endpoint) return { url: within('the S3 endpoint', () => below(endpoint, `${bucket}/`)), region };
  const host = `s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`;
  return { url: bucket.includes('.') ? `https://${host}/${bucket}/` : `https://${bucket}.${host}/`, region };
}

function credentials(env: NodeJS.ProcessEnv): {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken: string | undefined;
} {
  function variable(name: string): string | undefined {
    const value = env[name]?.trim();
    // The error for a header that cannot be sent would show its value.
    if (value && /[^ -~]/.test(value)) throw misconfigured(`${name} must be one line of printable ASCII`);
    return value || undefined;
  }
  const [accessKeyId, secretAccessKey] = [variable('AWS_ACCESS_KEY_ID'), variable('AWS_SECRET_ACCESS_KEY')];
  if (!accessKeyId || !secretAccessKey)
    throw misconfigured('set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY');
  return { accessKeyId, secretAccessKey, sessionToken: variable('AWS_SESSION_TOKEN') };
}

/** A redirect is never followed, because that would send the credentials to a host that the operator did not name. */
function describeRefusal({ status, headers }: Answer, code: string, region: string): string {
  const actual = headers.get('x-amz-bucket-region') ?? region;
  const isAstray = status < 400 || (status === 404 && code === '');
  const advice =
    actual === region
      ? (ADVICE.get(code) ?? (isAstray && 'Check AWS_REGION and AWS_ENDPOINT_URL'))
      : `Set AWS_REGION to ${quote(actual)}`;
  return `it answered ${status}${code && ` ${code}`}${advice ? `. ${advice}` : ''}`;
}

/** The texts of these XML elements. Our names and S3's tokens have no character that XML escapes. */
function textsOf(xml: string, element: string): string[] {
  return [...xml.matchAll(new RegExp(`<${element}>([^<]*)<`, 'g'))].map(([, text = '']) => text);
}
