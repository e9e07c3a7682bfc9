// Checks and edits postgres:// URLs, so that a password never appears in a message.

import { misconfigured } from '../../errors.ts';
import { readParameters } from './parameters.ts';

export function isPostgresUrl(location: string): boolean {
  return /^postgres(?:ql)?:\/\//i.test(location);
}

/**
 * Whether this looks like a database address. If one were mistaken for a path, errors would quote it with its password.
 */
export function namesServer(location: string): boolean {
  return /:\/\/|\bpostgres(?:ql)?:|\b(?:host|dbname|password)\s*=/i.test(location);
}

/**
 * Refuses a URL in which a part of the password could pass for the host or the database, and so be quoted. It also
 * refuses a parameter that we cannot honour.
 */
export function checkPostgresUrl(url: string): void {
  const parts =
    /^postgres(?:ql)?:\/\/(?:[^@/?]*@)?(?:\[[\da-f:.]+\]|[^@/?:]*)(?::\d{1,5})?(?:\/[^@?]*)?(?:\?[^@]*)?$/i;
  if (!parts.test(url) || /[\s#]|%(?![\da-f]{2})/i.test(url))
    throw misconfigured(
      'write postgres://USER@HOST:PORT/DATABASE, and percent-encode any space, #, %, /, ? or @ within a part',
    );
  readParameters(url);
}

/** Removes the password and the query. The URL must have passed `checkPostgresUrl`. */
export function withoutSecrets(url: string): string {
  return url.replace(/\?.*/, '').replace(/^([^:]*:\/\/[^:@]*):[^@]*@/, '$1@');
}

/** A URL that still connects as this one does, once the password is given in another way. */
export function withoutPassword(url: string): string {
  const kept = (url.split(/\?(.*)/)[1] ?? '')
    .split('&')
    .filter((part) => part !== '' && !/^\w*password=/.test(part));
  return withoutSecrets(url) + (kept.length > 0 ? `?${kept.join('&')}` : '');
}

/** The host and port, as far as a URL shows them. Two names for one machine look like two servers. */
export function serverOf(url: string): string {
  const [, host = '', port = '5432'] = /^[^/]*\/\/(?:[^@/?]*@)?(\[.*?\]|[^/?:]*)(?::(\d+))?/.exec(url) ?? [];
  return `${host.toLowerCase().replace(/^(localhost|\[::1\])$/, '127.0.0.1')}:${port}`;
}

export function hasPassword(url: string): boolean {
  return /^[^:]*:\/\/[^:@]*:[^@]+@|[?&]password=/.test(url);
}

export function withPassword(url: string, password: string): string {
  return `${url}${url.includes('?') ? '&' : '?'}password=${encodeURIComponent(password)}`;
}
