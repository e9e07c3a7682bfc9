// Keeps a mirror's files in an S3 bucket. It needs reads and listings that show every finished write, as AWS's do.

import { setTimeout as sleep } from 'node:timers/promises';
import { AwsV4Signer } from 'aws4fetch';
import { below } from '../client/http.ts';
import { explain, misconfigured, within } from '../errors.ts';
import { hex } from '../formats/encoding.ts';
import { sha256 } from '../sha256.ts';
import { eachAtOnce, headersFor, type Storage, unavailable } from './storage.ts';

const DEADLINE_MS = 10_000;
/** The pause before each retry. S3 asks its clients to retry a 5xx, and every request here may safely be repeated. */
const PAUSES_MS = [100, 400];

export function s3Storage(place: string, env = process.env, deadlineMs = DEADLINE_MS): Storage {
  const [, bucket, path = ''] = /^s3:\/\/([a-z0-9][a-z0-9.-]*)((?:\/[\w-][\w.-]*)*)\/?$/.exec(place) ?? [];
  if (bucket === undefined)
    throw misconfigured('write s3://BUCKET/PREFIX, with only letters, digits, dots, dashes and underscores');
  const prefix = `${path}/`.slice(1);
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = env;
  if (!accessKeyId || !secretAccessKey)
    throw misconfigured('set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY');
  const region = env.AWS_REGION || env.AWS_DEFAULT_REGION || 'us-east-1';
  const endpoint = env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || `https://s3.${region}.amazonaws.com`;
  const base = within('the S3 endpoint', () => below(endpoint, bucket));
  const sessionToken = env.AWS_SESSION_TOKEN || undefined;
  const signing = { accessKeyId, secretAccessKey, sessionToken, region, service: 's3', cache: new Map() };

  /** Gives undefined for a missing object. The deadline covers the retries too. */
  async function call(method: string, target: string, body?: Uint8Array): Promise<Buffer | undefined> {
    const signal = AbortSignal.timeout(deadlineMs);
    // With the body's hash in the signature, the server refuses a body that was damaged on the way.
    const given = {
      ...(body && headersFor(target)),
      'x-amz-content-sha256': hex(sha256(body ?? new Uint8Array())),
    };
    for (let attempt = 0; ; attempt++) {
      let mayPass = true;
      try {
        const { url, headers } = await new AwsV4Signer({
          ...signing,
          method,
          url: base + target,
          headers: given,
        }).sign();
        const response = await fetch(url, { method, headers, body, signal, redirect: 'manual' });
        const bytes = Buffer.from(await response.arrayBuffer());
        if (response.ok) return bytes;
        const code = /<Code>(\w{1,60})</.exec(bytes.toString())?.[1] ?? '';
        if (response.status === 404 && code === 'NoSuchKey' && !body) return undefined;
        mayPass = response.status >= 500 || response.status === 429;
        throw new Error(`it answered ${response.status} ${code}`.trim());
      } catch (error) {
        const pauseMs = PAUSES_MS[attempt];
        if (!mayPass || signal.aborted || pauseMs === undefined)
          throw unavailable(
            `${place}: ${method}: ${signal.aborted ? 'no answer came in time' : explain(error)}`,
          );
        await sleep(pauseMs);
      }
    }
  }

  return {
    name: place,
    get: (file) => call('GET', `/${prefix}${file}`),
    put: (files) => eachAtOnce(files, ([file, bytes]) => call('PUT', `/${prefix}${file}`, bytes)),
    // One page holds 1,000 names, and no folder that the mirror lists has over 255.
    async list(folder) {
      const start = `${prefix}${folder}/`;
      const page = String(await call('GET', `?list-type=2&prefix=${encodeURIComponent(start)}`));
      if (!page.includes('<ListBucketResult')) throw unavailable(`${place}: its listing cannot be read`);
      const keys = [...page.matchAll(/<Key>([^<]*)<\/Key>/g)].map(([, key = '']) => key.slice(start.length));
      return keys.filter((name) => /^[^/]+$/.test(name));
    },
    remove: (folder, names) => eachAtOnce(names, (name) => call('DELETE', `/${prefix}${folder}/${name}`)),
  };
}
