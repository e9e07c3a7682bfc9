// Checks, for `doctor`, that each address of `serve` is free, or that this witness is what listens there.

import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { createServer } from 'node:net';
import * as z from 'zod';
import type { Config } from '../../config/load.ts';
import { misconfigured } from '../../errors.ts';
import { quote } from '../../formats/text.ts';
import { encodeVkey, type Vkey } from '../../formats/vkey.ts';
import { NOT_FOUND } from '../../server/handler.ts';
import { type Address, authority } from '../../server/listen.ts';
import { fail, type Finding, ok } from './finding.ts';

const DEADLINE_MS = 5000;
const MAX_REPLY_BYTES = 1024 * 1024;
const LOOPBACK: Partial<Record<string, string>> = { '0.0.0.0': '127.0.0.1', '::': '::1' };
const CAUSES: Partial<Record<string, string>> = {
  EADDRINUSE: 'another program listens there',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'this user may not listen on that port',
};
const START = 'run "cosigner serve"';
const ANNOUNCE =
  'give each log\'s operator your URL and the output of "cosigner vkey". "cosigner logs" shows what is cosigned';

const statusSchema = z.object({ name: z.string(), vkeys: z.array(z.string()) });

export async function examineAddresses(config: Config, keys: readonly Vkey[]): Promise<Finding[]> {
  const { listen, adminListen } = config;
  const found = await examinePublic(config, keys);
  if (!adminListen) return [found];
  const name = authority(adminListen);
  if (adminListen.port !== 0 && name === authority(listen))
    return [found, unusable('adminListen', adminListen, '"listen" has the same address')];
  const trouble = await tryListening(adminListen);
  if (trouble === undefined) return [found, ok('admin', `${name} is free`)];
  // The admin routes name no witness, so they count as ours only beside a public address that is.
  const isOurs = found.next === ANNOUNCE && (await ask(adminListen, '/')) === NOT_FOUND;
  return [
    found,
    isOurs
      ? ok('admin', `"cosigner serve" is running on ${name}`)
      : unusable('adminListen', adminListen, trouble),
  ];
}

async function examinePublic(config: Config, keys: readonly Vkey[]): Promise<Finding> {
  const { listen, pathPrefix = '', statusPage } = config;
  const name = authority(listen);
  const trouble = await tryListening(listen);
  if (trouble === undefined) return { ...ok('listen', `${name} is free`), next: START };
  const running = (detail: string): Finding => ({ ...ok('listen', detail), next: ANNOUNCE });
  const reply = await ask(listen, `${pathPrefix.replace(/\/$/, '')}/status.json`);
  if (reply === NOT_FOUND)
    return statusPage === 'off'
      ? running(`a cosigner is running on ${name}. The status page is off, so it may be another one`)
      : unusable('listen', listen, 'a cosigner with other settings listens there');
  const status = parseStatus(reply);
  if (!status) return unusable('listen', listen, trouble);
  // One key in common is enough, because `serve` may have started before a rotation.
  const sharesKey = keys.length === 0 || keys.some((key) => status.vkeys.includes(encodeVkey(key)));
  return status.name === config.name && sharesKey
    ? running(`"cosigner serve" is running on ${name}`)
    : unusable('listen', listen, `another witness, ${quote(status.name)}, listens there`);
}

function unusable(key: 'listen' | 'adminListen', address: Address, trouble: string): Finding {
  const problem = `${authority(address)} cannot be used: ${trouble}. Set "${key}" to another address`;
  return fail(key === 'listen' ? key : 'admin', misconfigured(problem));
}

/** Resolves to why `serve` could not listen on the address, or to undefined if it could. */
async function tryListening(address: Address): Promise<string | undefined> {
  const server = createServer((socket) => socket.destroy());
  try {
    await once(server.listen(address), 'listening');
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    return CAUSES[code] ?? message;
  }
  await once(server.close(), 'close');
  return undefined;
}

/** Gives the reply's body, or nothing. Unlike `send`, it uses no proxy and follows no redirect off this machine. */
async function ask({ host, port }: Address, path: string): Promise<string> {
  const signal = AbortSignal.timeout(DEADLINE_MS);
  const request = get({ host: LOOPBACK[host] ?? host, port, path, agent: false, signal });
  try {
    const [response] = (await once(request, 'response', { signal })) as [IncomingMessage];
    let body = '';
    for await (const chunk of response.setEncoding('utf8') as AsyncIterable<string>)
      if ((body += chunk).length > MAX_REPLY_BYTES) return '';
    return body;
  } catch {
    return '';
  } finally {
    request.on('error', () => undefined).destroy();
  }
}

function parseStatus(reply: string): z.output<typeof statusSchema> | undefined {
  try {
    return statusSchema.parse(JSON.parse(reply));
  } catch {
    return undefined;
  }
}
