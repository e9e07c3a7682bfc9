// This file routes a request through the proxy that HTTP_PROXY or HTTPS_PROXY names, unless NO_PROXY exempts
// its host. The proxy libraries are loaded only when a request needs one.

import type { RequestOptions } from 'node:https';
import { BlockList, isIP } from 'node:net';
import { checkServerIdentity } from 'node:tls';
import { misconfigured } from '../errors.ts';

/** The proxy for `target`, or undefined if the request goes there directly. */
export function proxyFor(target: URL): URL | undefined {
  const [name, value] = variable(target.protocol === 'https:' ? 'HTTPS_PROXY' : 'HTTP_PROXY');
  const [, exceptions] = variable('NO_PROXY');
  if (value === '' || exceptions.split(/[\s,]+/).some((entry) => exempts(entry.toLowerCase(), target)))
    return undefined;
  const text = value.includes('://') ? value : `http://${value}`;
  const proxy = URL.canParse(text) ? new URL(text) : undefined;
  // The message leaves the value out, because it may hold a password.
  if (!proxy || !['http:', 'https:'].includes(proxy.protocol))
    throw misconfigured(`$${name} is not the http or https URL of a proxy`);
  return proxy;
}

/** The options that send one request through `proxy`. `signal` also ends the connection to the proxy. */
export async function proxyOptions(proxy: URL, target: URL, signal: AbortSignal): Promise<RequestOptions> {
  const connection = { signal, servername: isIP(hostOf(proxy)) ? undefined : proxy.hostname };
  if (target.protocol === 'http:') {
    const { HttpProxyAgent } = await import('http-proxy-agent');
    // Given only a path, the agent would read one that starts with two slashes as another host.
    const path = target.origin + target.pathname + target.search;
    return { agent: new HttpProxyAgent(proxy, connection), path };
  }
  const { HttpsProxyAgent } = await import('https-proxy-agent');
  return {
    agent: new HttpsProxyAgent(proxy, connection),
    // If the target is an IP address, the agent would check its certificate against the proxy's name.
    checkServerIdentity: (_, certificate) => checkServerIdentity(hostOf(target), certificate),
  };
}

/** The name and value of a variable. Its lower-case spelling wins, as it does in curl. */
function variable(name: string): [name: string, value: string] {
  const spelling = process.env[name.toLowerCase()] ? name.toLowerCase() : name;
  return [spelling, process.env[spelling]?.trim() ?? ''];
}

/** An entry of NO_PROXY is `*`, a CIDR range, or a domain or an IP address with an optional port. */
function exempts(entry: string, target: URL): boolean {
  if (entry === '*') return true;
  const [, name = entry, port] = /^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? [];
  if (port !== undefined && port !== (target.port || (target.protocol === 'https:' ? '443' : '80')))
    return false;
  const host = hostOf(target);
  if (isIP(host)) return isInRange(host, withoutBrackets(name));
  const domain = name.replace(/^\*?\./, '');
  return domain !== '' && `.${host}`.endsWith(`.${domain}`);
}

/** `range` is one address, or an address and the length of its prefix. */
function isInRange(address: string, range: string): boolean {
  const [family, allBits] = isIP(address) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
  const [, network = range, bits = allBits] = /^(.*)\/(\d+)$/.exec(range) ?? [];
  if (isIP(network) !== isIP(address) || Number(bits) > allBits) return false;
  const list = new BlockList();
  list.addSubnet(network, Number(bits), family);
  return list.check(address, family);
}

function hostOf(url: URL): string {
  return withoutBrackets(url.hostname);
}

function withoutBrackets(host: string): string {
  return host.replace(/^\[(.*)\]$/, '$1');
}
