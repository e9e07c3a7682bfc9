// This file parses PKCS#11 URIs (RFC 7512), which name a token, a key, a module and the source of the PIN:
//
//   pkcs11:token=T;object=KEY?module-path=MODULE&pin-source=file:PATH
//
// Errors quote no value, since a mistyped URI may hold a PIN anywhere.

import { resolve } from 'node:path';
import { SignerError } from '../signer.ts';

const TOKEN_ATTRIBUTES = [
  'token',
  'manufacturer',
  'serial',
  'model',
  'slot-id',
  'slot-description',
  'slot-manufacturer',
  'library-manufacturer',
  'library-description',
  'library-version',
] as const;
const PATH_ATTRIBUTES = [...TOKEN_ATTRIBUTES, 'object', 'id', 'type'];
const QUERY_ATTRIBUTES = ['module-path', 'module-name', 'pin-source'];
const MAX_LENGTH = 8192;

export type TokenAttribute = (typeof TOKEN_ATTRIBUTES)[number];
export type TokenSelector = Partial<Record<TokenAttribute, string>>;
export interface KeySelector {
  label?: string;
  id?: Uint8Array;
}
export type PinSource = { file: string } | { env: string };

export interface Pkcs11Uri {
  token: TokenSelector;
  key: KeySelector;
  module: { path: string } | { name: string };
  pinSource?: PinSource;
}

export function parsePkcs11Uri(uri: string): Pkcs11Uri {
  if (/pin-value/i.test(uri)) {
    throw invalid(
      'has a pin-value, which others could read: use pin-source=file:PATH or pin-source=env:NAME',
    );
  }
  if (uri.length > MAX_LENGTH) throw invalid(`is longer than ${MAX_LENGTH} characters`);
  const parts = /^pkcs11:([^?]*)\??(.*)$/is.exec(uri);
  if (!parts) throw invalid('must look like pkcs11:token=TOKEN;object=KEY?module-path=MODULE');
  const path = attributes(parts[1] ?? '', ';', PATH_ATTRIBUTES);
  const query = attributes(parts[2] ?? '', '&', QUERY_ATTRIBUTES);

  if ((text(path, 'type') ?? 'private') !== 'private') {
    throw invalid('must name a private key: use type=private, or no type');
  }
  return {
    token: tokenSelector(path),
    key: { label: text(path, 'object'), id: path.get('id') },
    module: moduleOf(query),
    pinSource: pinSourceOf(text(query, 'pin-source')),
  };
}

/** The same URI, with its module and PIN file no longer relative to `baseDir`. */
export function withAbsolutePaths(uri: string, baseDir: string): string {
  const { module, pinSource } = parsePkcs11Uri(uri);
  const absolute = (path: string): string =>
    resolve(baseDir, path).split('/').map(encodeURIComponent).join('/');
  const start = uri.indexOf('?') + 1;
  const query = uri
    .slice(start)
    .split('&')
    .map((part) => {
      if (part.startsWith('module-path=') && 'path' in module) return `module-path=${absolute(module.path)}`;
      if (part.startsWith('pin-source=') && pinSource && 'file' in pinSource) {
        return `pin-source=file:${absolute(pinSource.file)}`;
      }
      return part;
    });
  return uri.slice(0, start) + query.join('&');
}

function attributes(list: string, separator: string, known: string[]): Map<string, Buffer> {
  const found = new Map<string, Buffer>();
  for (const part of list.split(separator).filter(Boolean)) {
    const [, name, value] = /^([\w-]{1,40})=(.*)$/s.exec(part) ?? [];
    if (name === undefined || value === undefined) throw invalid('has a part that is not NAME=VALUE');
    if (!known.includes(name)) throw unexpected(name, known);
    if (found.has(name)) throw invalid(`has ${name} twice`);
    if (/[;&](module-path|module-name|pin-source)=/.test(value)) {
      throw invalid('must have "?" before its module and PIN source, and "&" between them');
    }
    found.set(name, percentDecode(name, value));
  }
  return found;
}

function unexpected(name: string, known: string[]): SignerError {
  if (QUERY_ATTRIBUTES.includes(name)) return invalid(`must have ${name} after the "?"`);
  if (PATH_ATTRIBUTES.includes(name)) return invalid(`must have ${name} before the "?"`);
  return invalid(`has the unknown attribute ${name}; known there are ${known.join(', ')}`);
}

function percentDecode(name: string, value: string): Buffer {
  if (/%(?![0-9a-f]{2})/i.test(value)) throw invalid(`has a bad escape in ${name}: write "%" as %25`);
  const octets = Buffer.from(value).toString('latin1');
  const decoded = octets.replace(/%(..)/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return Buffer.from(decoded, 'latin1');
}

function text(found: Map<string, Buffer>, name: string): string | undefined {
  const bytes = found.get(name);
  if (!bytes) return undefined;
  const value = bytes.toString();
  if (!bytes.equals(Buffer.from(value)) || /\p{Cc}/u.test(value)) {
    throw invalid(`must have printable UTF-8 text in ${name}`);
  }
  return value;
}

function tokenSelector(path: Map<string, Buffer>): TokenSelector {
  const selector: TokenSelector = {};
  for (const name of TOKEN_ATTRIBUTES) {
    const value = text(path, name);
    if (value !== undefined) selector[name] = value;
  }
  const { 'slot-id': slot, 'library-version': version } = selector;
  if (slot !== undefined) {
    if (!/^\d{1,20}$/.test(slot)) throw invalid('must have a decimal number in slot-id');
    selector['slot-id'] = BigInt(slot).toString();
  }
  if (version !== undefined) {
    const [, major, minor = '0'] = /^(\d{1,3})(?:\.(\d{1,3}))?$/.exec(version) ?? [];
    if (major === undefined) throw invalid('must have MAJOR or MAJOR.MINOR in library-version');
    selector['library-version'] = `${Number(major)}.${Number(minor)}`;
  }
  return selector;
}

function moduleOf(query: Map<string, Buffer>): Pkcs11Uri['module'] {
  const path = text(query, 'module-path');
  if (path) return { path };
  const name = text(query, 'module-name');
  if (!name) throw invalid('names no module: add ?module-path=/path/to/module.so (and quote it in a shell)');
  if (name.includes('/')) throw invalid('has a path in module-name: use module-path');
  return { name };
}

function pinSourceOf(source: string | undefined): PinSource | undefined {
  if (source === undefined) return undefined;
  if (source.startsWith('|')) throw invalid('has a command as its pin-source: use file:PATH or env:NAME');
  const env = /^env:(\w+)$/.exec(source)?.[1];
  if (env) return { env };
  const file = source.replace(/^file:(\/\/(localhost)?(?=\/))?/, '');
  const otherScheme = file === source && /^[a-z][a-z0-9+.-]*:/i.test(source);
  if (file === '' || otherScheme || file.startsWith('//')) {
    throw invalid('must have file:PATH or env:NAME as its pin-source');
  }
  return { file };
}

function invalid(problem: string): SignerError {
  return new SignerError('config', `the PKCS#11 URI ${problem}`);
}
