// This file parses PKCS#11 URIs (RFC 7512), which name a token, a key, a module and the source of the PIN:
//
//   pkcs11:token=T;object=KEY?module-path=MODULE&pin-source=file:PATH
//
// Errors quote no value, since a mistyped URI may hold a PIN anywhere.

import { resolvePath } from '../paths.ts';
import { SignerError } from '../signer.ts';

/** The attributes that select a token by a text, each with the size in bytes of its field in PKCS#11. */
const TEXT_BYTES = {
  token: 32,
  manufacturer: 32,
  serial: 16,
  model: 16,
  'slot-description': 64,
  'slot-manufacturer': 32,
  'library-manufacturer': 32,
  'library-description': 32,
};
const PATH_ATTRIBUTES = [...Object.keys(TEXT_BYTES), 'slot-id', 'library-version', 'object', 'id', 'type'];
const QUERY_ATTRIBUTES = ['module-path', 'module-name', 'pin-source'];
const MAX_LENGTH = 8192;
/** A URI is written into the config, so an attribute that may hold a secret must not pass as a vendor's. */
const SECRET_NAME = /(^|[-_])pin|pin$|pass|pwd|secret/;

export type TokenAttribute = keyof typeof TEXT_BYTES | 'slot-id' | 'library-version';
export type TokenSelector = Partial<Record<TokenAttribute, string>>;
export interface KeySelector {
  label?: string;
  id?: Uint8Array;
}
export type PinSource = { file: string } | { env: string };

export interface Pkcs11Uri {
  token: TokenSelector;
  key: KeySelector;
  /** With both, the name picks the module if the path is a folder. */
  module: { path: string; name?: string } | { path?: undefined; name: string };
  pinSource?: PinSource;
  /** The names of vendors' attributes in the query, which have no effect. */
  ignored: string[];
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
  const { found: path, unknown } = attributes(parts[1] ?? '', ';', PATH_ATTRIBUTES);
  const { found: query, unknown: ignored } = attributes(parts[2] ?? '', '&', QUERY_ATTRIBUTES);

  // Section 2.5 of the RFC: an unknown attribute matches nothing in the path, and is ignored in the query.
  if (unknown[0] !== undefined) throw unknownAttribute(unknown[0], PATH_ATTRIBUTES);
  const secret = ignored.find((name) => SECRET_NAME.test(name));
  if (secret !== undefined) throw unknownAttribute(secret, QUERY_ATTRIBUTES);
  if ((text(path, 'type') ?? 'private').toLowerCase() !== 'private') {
    throw invalid('must name a private key: use type=private, or no type');
  }
  return {
    token: tokenSelector(path),
    key: { label: text(path, 'object'), id: path.get('id') },
    module: moduleOf(query),
    pinSource: pinSourceOf(text(query, 'pin-source')),
    ignored,
  };
}

/** The same URI, with its module and PIN file no longer relative to `baseDir`. */
export function withAbsolutePaths(uri: string, baseDir: string): string {
  const { module, pinSource } = parsePkcs11Uri(uri);
  const absolute = (path: string): string =>
    resolvePath(baseDir, path).split('/').map(encodeURIComponent).join('/');
  const start = uri.indexOf('?') + 1;
  const query = uri
    .slice(start)
    .split('&')
    .map((part) => {
      if (/^module-path=/i.test(part) && module.path) return `module-path=${absolute(module.path)}`;
      if (/^pin-source=/i.test(part) && pinSource && 'file' in pinSource) {
        return `pin-source=file:${absolute(pinSource.file)}`;
      }
      return part;
    });
  return uri.slice(0, start) + query.join('&');
}

/** The URI of another key on the same token. */
export function withObject(uri: string, label: string): string {
  const [, path = '', query = ''] = /^pkcs11:([^?]*)(.*)$/is.exec(uri) ?? [];
  const token = path.split(';').filter((part) => part !== '' && !/^(?:object|id)=/i.test(part));
  return `pkcs11:${[...token, `object=${encodeURIComponent(label)}`].join(';')}${query}`;
}

/** Decodes the known attributes, and lists the names of the others. A name may be in either case. */
function attributes(
  list: string,
  separator: string,
  known: string[],
): { found: Map<string, Buffer>; unknown: string[] } {
  const found = new Map<string, Buffer>();
  const unknown = new Set<string>();
  for (const part of list.split(separator).filter(Boolean)) {
    const [, spelling, value] = /^([\w-]+)=(.*)$/s.exec(part) ?? [];
    if (spelling === undefined || value === undefined) throw invalid('has a part that is not NAME=VALUE');
    const name = spelling.toLowerCase();
    if (/[;&](module-path|module-name|pin-source)=/i.test(value)) {
      throw invalid('must have "?" before its module and PIN source, and "&" between them');
    }
    if (found.has(name)) throw invalid(`has ${name} twice`);
    if (known.includes(name)) found.set(name, percentDecode(name, value));
    else if (QUERY_ATTRIBUTES.includes(name)) throw invalid(`must have ${name} after the "?"`);
    else if (PATH_ATTRIBUTES.includes(name)) throw invalid(`must have ${name} before the "?"`);
    else unknown.add(name);
  }
  return { found, unknown: [...unknown] };
}

function unknownAttribute(name: string, known: string[]): SignerError {
  return invalid(`has the unknown attribute ${name.slice(0, 40)}; known there are ${known.join(', ')}`);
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
  for (const [name, size] of Object.entries(TEXT_BYTES) as [TokenAttribute, number][]) {
    const value = text(path, name);
    if (value === undefined) continue;
    if (Buffer.byteLength(value) > size) throw invalid(`must have at most ${size} bytes in ${name}`);
    selector[name] = value;
  }
  const slot = text(path, 'slot-id');
  if (slot !== undefined) {
    if (!/^\d+$/.test(slot) || BigInt(slot) >= 2n ** 64n) {
      throw invalid('must have a decimal number of at most 64 bits in slot-id');
    }
    selector['slot-id'] = BigInt(slot).toString();
  }
  const version = text(path, 'library-version');
  if (version !== undefined) {
    const [, major, minor = '0'] = /^(\d+)(?:\.(\d+))?$/.exec(version) ?? [];
    if (major === undefined || Number(major) > 255 || Number(minor) > 255) {
      throw invalid('must have MAJOR or MAJOR.MINOR in library-version, each at most 255');
    }
    selector['library-version'] = `${Number(major)}.${Number(minor)}`;
  }
  return selector;
}

function moduleOf(query: Map<string, Buffer>): Pkcs11Uri['module'] {
  const path = text(query, 'module-path');
  const name = text(query, 'module-name');
  if (path) return { path, name };
  if (!name) throw invalid('names no module: add ?module-path=/path/to/module.so (and quote it in a shell)');
  if (name.includes('/')) throw invalid('has a path in module-name: use module-path');
  return { name };
}

function pinSourceOf(source: string | undefined): PinSource | undefined {
  if (source === undefined) return undefined;
  if (source.startsWith('|')) throw invalid('has a command as its pin-source: use file:PATH or env:NAME');
  const env = /^env:(\w+)$/.exec(source)?.[1];
  if (env) return { env };
  const file = source.replace(/^file:(\/\/(localhost)?(?=\/))?/i, '');
  const otherScheme = file === source && /^[a-z][a-z0-9+.-]*:/i.test(source);
  if (file === '' || otherScheme || file.startsWith('//')) {
    throw invalid('must have file:PATH or env:NAME as its pin-source');
  }
  return { file };
}

function invalid(problem: string): SignerError {
  return new SignerError('config', `the PKCS#11 URI ${problem}`);
}
