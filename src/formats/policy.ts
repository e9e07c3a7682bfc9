// This file parses trust policies: Sigsum's and c2sp.org/tlog-policy, which differ only in how they write
// keys (in hex, or as vkeys). A name must be defined before it is used. Each line is a `#` comment or one of
// these:
//
//   log KEY [URL]
//   witness NAME KEY [URL]
//   group NAME any|all|NUMBER MEMBER...
//   quorum NAME|none

import { Buffer } from 'buffer';
import { CosignerError, malformed } from '../errors.ts';
import { parseHex } from './encoding.ts';
import { type Input, quote, tooLarge } from './text.ts';
import {
  encodeVkey,
  fingerprint,
  isHexKey,
  KeyType,
  makeVkey,
  parseLogKey,
  parseVkey,
  refusePrivateKey,
  type Vkey,
} from './vkey.ts';
import { refuseWeakKey } from './weak-key.ts';

export const MAX_POLICY_BYTES = 16 * 1024 * 1024;
/** The limit applies separately to logs, witnesses and groups. Within it, groups may nest to any depth. */
const MAX_ENTRIES = 4096;
/** The limit on a name or a URL. Making one readable takes many times its size in memory. */
const MAX_FIELD_BYTES = 4096;

export interface PolicyLog {
  readonly line: number;
  readonly key: Vkey;
  readonly url: string | undefined;
}

export interface Witness {
  readonly name: string;
  readonly publicKey: Uint8Array;
  /** This is undefined for an Ed25519 key in hex, which may sign under any key name. */
  readonly vkey: Vkey | undefined;
  readonly url: string | undefined;
}

export interface Group {
  readonly name: string;
  readonly threshold: number;
  readonly members: readonly Member[];
}

export type Member = Witness | Group;

export interface PolicyFile {
  readonly logs: readonly PolicyLog[];
  readonly witnesses: readonly Witness[];
  /** Each group comes after the groups that are its members. */
  readonly groups: readonly Group[];
  /** This is undefined for `quorum none`. */
  readonly quorum: Member | undefined;
}

export function parsePolicyFile(input: Input): PolicyFile {
  if (Buffer.byteLength(input) > MAX_POLICY_BYTES) throw tooLarge('the policy', MAX_POLICY_BYTES);
  // Latin-1 gives one character for each octet, which is needed because names are compared as octets.
  const octets = Buffer.from(input).toString('latin1');
  const reader = new Reader();
  for (const [line, text] of numberedLines(octets)) {
    try {
      reader.read(line, text);
    } catch (error) {
      throw error instanceof CosignerError ? malformed(`line ${line}: ${error.message}${hint(text)}`) : error;
    }
  }
  const { logs, witnesses, groups, quorum } = reader;
  if (!quorum) throw malformed('there is no quorum line. Add "quorum NAME", or "quorum none"');
  return { logs, witnesses, groups, quorum: quorum.member };
}

/**
 * Explains a fault that looks harmless in an editor: an invisible character, or a comment at the end of a
 * line.
 */
function hint(octets: string): string {
  const text = Buffer.from(octets, 'latin1').toString();
  const hidden = /(?! )[\p{Z}\p{Cf}]/u.exec(text)?.[0].codePointAt(0);
  if (hidden !== undefined) {
    const code = hidden.toString(16).toUpperCase().padStart(4, '0');
    return `. The line holds U+${code}, but only spaces and tabs separate fields`;
  }
  return /^[ \t]*[a-z].*[ \t]#/.test(text) ? '. A comment needs a line of its own' : '';
}

function* numberedLines(text: string): Generator<[number, string]> {
  for (let start = 0, line = 1; start < text.length; line++) {
    const found = text.indexOf('\n', start);
    const end = found < 0 ? text.length : found;
    if (end > start) yield [line, text.slice(start, end)];
    start = end + 1;
  }
}

class Reader {
  readonly logs: PolicyLog[] = [];
  readonly witnesses: Witness[] = [];
  readonly groups: Group[] = [];
  quorum: { member: Member | undefined } | undefined;
  readonly #names = new Map<string, Member>();
  readonly #listed = new Set<Member>();
  readonly #keyLines = new Map<string, number>();

  read(line: number, text: string): void {
    if (line === 1 && /^(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)/.test(text))
      throw malformed('a byte-order mark is not allowed');
    const control = /[^\t\x20-\x7e\x80-\xff]/.exec(text)?.[0];
    if (control !== undefined) throw malformed(`the control character ${quote(control)} is not allowed`);
    if (/^[ \t]*(?:#|$)/.test(text)) return;
    refusePrivateKey(text);
    const [keyword = '', ...fields] = text.split(/[ \t]+/, 2 * MAX_ENTRIES + 8).filter(Boolean);
    if (keyword === 'log') this.#log(line, fields);
    else if (keyword === 'witness') this.#witness(line, fields);
    else if (keyword === 'group') this.#group(fields);
    else if (keyword === 'quorum') this.#quorum(fields);
    else throw malformed(`a line must start with log, witness, group or quorum, not ${shown(keyword)}`);
  }

  #log(line: number, [text, url, more]: string[]): void {
    if (text === undefined || more !== undefined) throw malformed('write "log KEY [URL]"');
    const key = parseLogKey(keyText(text));
    this.#claim('log', key.publicKey, line);
    add(this.logs, { line, key, url: url && field(url, 'URL') }, 'logs');
  }

  #witness(line: number, [name, text, url, more]: string[]): void {
    if (name === undefined || text === undefined || more !== undefined)
      throw malformed('write "witness NAME KEY [URL]"');
    const vkey = isHexKey(text) ? undefined : parseWitnessVkey(keyText(text));
    const publicKey = vkey?.publicKey ?? parseHex(text, 32, 'a Sigsum key');
    if (!vkey) refuseWeakKey(publicKey);
    this.#claim('witness', publicKey, line);
    add(
      this.witnesses,
      this.#define(name, { name: field(name, 'name'), publicKey, vkey, url: url && field(url, 'URL') }),
      'witnesses',
    );
  }

  #group([name, count = '', ...names]: string[]): void {
    if (name === undefined || names.length === 0)
      throw malformed('write "group NAME any|all|NUMBER MEMBER..."');
    const members = names.map((member) => this.#useAsMember(member));
    const threshold =
      count === 'any' ? 1 : count === 'all' ? members.length : /^\d+$/.test(count) ? Number(count) : 0;
    if (threshold < 1 || threshold > members.length) {
      throw malformed(
        `the threshold must be any, all, or a number from 1 to ${members.length}, not ${shown(count)}`,
      );
    }
    add(this.groups, this.#define(name, { name: field(name, 'name'), threshold, members }), 'groups');
  }

  #quorum([name, more]: string[]): void {
    if (name === undefined || more !== undefined) throw malformed('write "quorum NAME"');
    if (this.quorum) throw malformed('there is a quorum line already');
    this.quorum = { member: name === 'none' ? undefined : this.#find(name) };
  }

  #claim(role: string, publicKey: Uint8Array, line: number): void {
    const id = `${role} ${fingerprint(publicKey)}`;
    const earlier = this.#keyLines.get(id);
    if (earlier !== undefined)
      throw malformed(`this ${role} is a duplicate: line ${earlier} has the same public key`);
    this.#keyLines.set(id, line);
  }

  #define<T extends Member>(name: string, member: T): T {
    if (name === 'none' || this.#names.has(name)) throw malformed(`the name ${shown(name)} is taken`);
    this.#names.set(name, member);
    return member;
  }

  #find(name: string): Member {
    const member = this.#names.get(name);
    if (!member) throw malformed(`${shown(name)} is not defined on an earlier line`);
    return member;
  }

  #useAsMember(name: string): Member {
    if (name === 'none') throw malformed('"none" cannot be a member of a group');
    const member = this.#find(name);
    if (this.#listed.has(member))
      throw malformed(`${shown(name)} is a member already, and must not count twice`);
    this.#listed.add(member);
    return member;
  }
}

function add<T>(list: T[], entry: T, what: string): void {
  if (list.push(entry) > MAX_ENTRIES) throw malformed(`a policy has at most ${MAX_ENTRIES} ${what}`);
}

export function parseWitnessVkey(text: string): Vkey {
  const key = parseVkey(text);
  if (key.type === KeyType.ed25519Cosignature || key.type === KeyType.mlDsaCosignature) return key;
  const cosigning =
    key.type === KeyType.ed25519 && makeVkey(key.name, KeyType.ed25519Cosignature, key.publicKey);
  const advice = cosigning ? `. Its 0x04 form is ${encodeVkey(cosigning)}` : '';
  throw malformed(`a witness key must have type 0x04 or 0x06, not 0x0${key.type}${advice}`);
}

function asUtf8(octets: string): string | undefined {
  const bytes = Buffer.from(octets, 'latin1');
  const text = bytes.toString();
  return bytes.equals(Buffer.from(text)) ? text : undefined;
}

function keyText(octets: string): string {
  const text = asUtf8(octets);
  if (text === undefined) throw malformed('the key is not valid UTF-8');
  return text;
}

function field(octets: string, what: 'name' | 'URL'): string {
  if (octets.length > MAX_FIELD_BYTES) throw tooLarge(`the ${what} ${shown(octets)}`, MAX_FIELD_BYTES);
  return readable(octets);
}

/** Makes octets readable: as UTF-8 if they are valid, and otherwise with each non-ASCII octet as `%XX`. */
function readable(octets: string): string {
  return asUtf8(octets) ?? octets.replace(/[\x80-\xff]/g, (octet) => `%${octet.charCodeAt(0).toString(16)}`);
}

function shown(octets: string): string {
  return quote(readable(octets.slice(0, 500)));
}
